/* The small build aborts on a panic, so it needs no tables for unwinding. They are a sixth of its size.
 * The C runtime's start files keep theirs, because they refer to it.
 */
SECTIONS {
	/DISCARD/ : { *(EXCLUDE_FILE(*crtbegin*.o *crtend*.o) .eh_frame) }
}
INSERT AFTER .text;
