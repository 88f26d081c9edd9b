"""From a corpus to transcripts, a lang directory, language models, features and batches."""
