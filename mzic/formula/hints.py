"""What to write instead, for habits from R and from word processors."""

CHARACTERS = {
    "&": "Write `and`.",
    "|": "Write `or`. Random effects are not part of the language.",
    "!": "Write `not`.",
    "%": 'There is no %in% or %%. Write `x == "a" or x == "b"`.',
    ";": "Give each statement a line of its own.",
    ".": "There is no `~ .`, and as.factor(x) is factor(x). A column's name with a dot goes in `backticks`.",
    "\N{MINUS SIGN}": "Write a plain hyphen.",
    **dict.fromkeys("\u2018\u2019\u201c\u201d", "Write straight quotes."),
    **dict.fromkeys("`\"'", "Close the quotation on the same line."),
}

FUNCTIONS = {
    "ifelse": "Write where(condition, if_true, if_false).",
    "offset": "There are no offsets. Use it as a term.",
    "relevel": "The first level is the reference. Order the column's categories in the table.",
    "scale": "Units and origins change no estimate, so leave it out.",
    **dict.fromkeys(("poly", "ns", "bs", "cr"), "For a curve, write s(x), or x + I(x^2)."),
}

NAMES = {
    **dict.fromkeys(("true", "false"), "Write 1 for true and 0 for false."),
    **dict.fromkeys(("na", "nan", "null"), "There is no test for missing values. Mark them in a 0/1 column."),
}
