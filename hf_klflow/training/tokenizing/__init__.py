"""From a dataset's texts, pairs and chats to rows of tokens."""
