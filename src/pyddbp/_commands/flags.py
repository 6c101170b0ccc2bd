"""Messages are written for Python. On the command line they name flags."""

from __future__ import annotations

import re

_RULES = (
    (r"method='(\w+)'", r"--method \1"),
    (r"named a method, try '(\w+)' or '(\w+)'", r"gave --method, try \1 or \2"),
    (r"\b(rtol|network)=", r"--\1 "),
    (r"\b(another|a shorter) (method|query)\b", r"\1 --\2"),
    (r"[Qq]uery fewer nodes", "name fewer nodes in --query"),
    (r"\bIn (evidence|query|do),", r"In --\1,"),
    (r"\bIn losses,", "In --loss,"),
    (r"\ba level p\b", "a --level"),
    (r"Write a range as \{.*\}\. For several observations, use Model\.observe", 'Write a range as "500<total<=750"'),
    (r"\bleave it out of do\b", "leave it out of --do"),
    (r"max_memory", "--max-memory"),
    (r"\b(rtol|threads(?= must))\b", r"--\1"),
)
#: Quoted names, flags and paths stay as they are.
_KEPT = r"""(?<!\w)'[^'\n]*'|--[\w-]+|(?<!\S)\S*[/\\]\S*|(?<!\S)\S+\.\w{3,6}\b"""
_ANY = re.compile("|".join([*(f"(?P<rule{at}>{rule})" for at, (rule, _) in enumerate(_RULES)), _KEPT]))
_TABLE_OPTION = re.compile(r"\b(decimal|encoding|sheet)=")


def with_flags(message: str) -> str:
    def translated(match: re.Match[str]) -> str:
        if match.lastgroup is None:
            return match[0]
        rule, flag = _RULES[int(match.lastgroup.removeprefix("rule"))]
        text = re.compile(rule).match(message, match.start()).expand(flag)  # type: ignore[union-attr]
        return text[0].upper() + text[1:] if match[0][0].isupper() else text

    return _ANY.sub(translated, message).replace("--network  ", "--network ")


def with_table_flags(message: str) -> str:
    """For a table of scenarios, whose options are flags, unlike those of a model's own data files."""
    return _TABLE_OPTION.sub(r"--\1 ", message).replace("--sheet .", "--sheet.")
