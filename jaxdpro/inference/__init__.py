"""One file a question: specification, link, single index, diagnosis, effects."""
