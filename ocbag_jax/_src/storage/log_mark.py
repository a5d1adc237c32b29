"""The first line of a run log, which both its writer and the reader of tables must know."""

LOG_MARK = "# ocbag run log "
LOG_VERSION = 2
