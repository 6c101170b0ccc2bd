"""Limits on the size of models and files. They lie far above real use, and make absurd input fail quickly."""

#: Levels of brackets, calls and operators in one expression. A long sum or product is a single level.
MAX_DEPTH = 100
#: Names, operations and hundreds of numbers in one expression, counting a reused part each time it appears.
MAX_TERMS = 1_000_000
#: Characters in one expression. Saved models hold their data in full, hence the size.
MAX_TEXT_LENGTH = 128 * 2**20
#: Parents of one Table, each an axis of an array. NumPy 1 allows 32 axes.
MAX_TABLE_PARENTS = 31
#: Entries in a list of fixed length.
MAX_LIST_LENGTH = 10_000_000
#: Nodes in one model.
MAX_NODES = 1_000_000
#: Nodes in one joint distribution, and so rows in a matrix file.
MAX_JOINT_NODES = 2_000

#: A model file, in any format.
MAX_MODEL_BYTES = 128 * 2**20
#: A data file, or a workbook once it is unpacked.
MAX_DATA_BYTES = 512 * 2**20
#: Cells that one sheet of a workbook spans.
MAX_SHEET_CELLS = 20_000_000
#: Entries in imported probability tables.
MAX_TABLE_ENTRIES = 20_000_000
#: Levels in an AgenaRisk formula.
MAX_FORMULA_DEPTH = 60
#: Evaluations of an AgenaRisk formula to fill one table.
MAX_FORMULA_EVALUATIONS = 200_000_000
