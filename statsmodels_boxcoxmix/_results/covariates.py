"""Which variables of the data lie behind each column of a design."""

from .._inputs.sample import Sample


def variables_of_columns(sample: Sample) -> dict[str, list[str]]:
    """The variables that each column reads. Without a formula, a column is its own variable."""
    found = {name: [name] for name in sample.exog_names}
    for formula in sample.formulas:
        columns = formula.term_columns()
        for term in formula.terms:
            names = [name for code in term.factors for name in formula.factors[code].inputs]
            found |= {column: list(dict.fromkeys(names)) for column in columns[term.name]}
    return found
