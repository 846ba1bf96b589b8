"""From records to rows of text, pairs or chats."""
