"""The experiments of arXiv 2603.27729, with its printed scheme beside ours. See docs/paper.md."""
