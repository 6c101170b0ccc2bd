cdef extern from "vector.h":
    # A function that returns this is compiled once for each instruction set.
    ctypedef void vectorised "VECTORISED void"
