"""The first line of a run log, which both its writer and the reader of tables must know."""

LOG_MARK = "# ocbag run log "
LOG_VERSION = 2  # in which a log begins
GROWN_VERSION = 3  # of the line from which it goes on with more designs
