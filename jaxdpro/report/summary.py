"""The printed, notebook and stored forms that every result has."""

from typing import Any

from jaxdpro._pickles import pickled, with_fields
from jaxdpro.report import render
from jaxdpro.report.render import Document, versioned


class Summary:
    """A result gives `_document` for readers and `_values` for programs, and gets the rest."""

    def _document(self) -> Document:
        raise NotImplementedError

    def _values(self) -> dict[str, Any]:
        raise NotImplementedError

    def __reduce__(self) -> tuple[Any, ...]:
        return pickled(with_fields, type(self), vars(self))

    def __repr__(self) -> str:
        return render.text(self._document())

    def _repr_html_(self) -> str:
        return render.html(self._document())

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values.

        Returns:
            A dict that is ready for strict JSON, with None for what is not finite.

        Example:
            >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
            >>> values = jd.spec_test(fit).to_dict()
            >>> values["pvalue"], values["options"]["n_boot"]
            (0.001, 999)
        """
        return versioned(self._values())

    def to_markdown(self) -> str:
        """The summary and its tables.

        Returns:
            Markdown text.

        Example:
            >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
            >>> with open("test.md", "w", encoding="utf-8") as file:
            ...     print(jd.spec_test(fit).to_markdown(), file=file)
        """
        return render.markdown(self._document())

    def to_latex(self) -> str:
        """The summary's tables.

        Returns:
            LaTeX, for the booktabs package.

        Example:
            >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
            >>> with open("table.tex", "w", encoding="utf-8") as file:
            ...     print(fit.to_latex(), file=file)
        """
        return render.latex(self._document())


def document_of(result: Summary) -> Document:
    return result._document()


def values_of(result: Summary) -> dict[str, Any]:
    """What `to_dict` holds, with tables still as frames."""
    return result._values()
