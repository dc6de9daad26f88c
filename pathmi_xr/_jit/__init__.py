"""From traced arithmetic to vector code, and its cache. Nothing here knows any chemistry."""
