"""Tables and figures from plain values, as text, Markdown, LaTeX and HTML."""
