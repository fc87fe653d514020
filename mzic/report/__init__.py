"""A fit for people to read: the summary, the plots and the HTML report. All take plain records."""
