"""Other tools' networks and traffic. Each reader fills a `Sketch`; no command that a file holds is ever run."""
