//! RFC 5444, and our messages on top of it.
