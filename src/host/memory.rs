//! Lets go of what only starting up needed.

use std::fs;
use std::ops::Range;

/// Unmaps the pages of code, of which the parsers and the eBPF loader are a large part. Those that
/// run again come back from the page cache.
pub fn release_code() {
    let smaps = fs::read_to_string("/proc/self/smaps").unwrap_or_default();
    for Range { start, end } in unchanged_code(&smaps) {
        // SAFETY: these pages are read-only and none was ever written, so the file has their bytes.
        unsafe { libc::madvise(start as *mut _, end - start, libc::MADV_DONTNEED) };
    }
}

/// Mappings of code from files, less those in which a relocation or a debugger has changed a page.
fn unchanged_code(smaps: &str) -> Vec<Range<usize>> {
    let address = |hex| usize::from_str_radix(hex, 16).ok();
    let (mut found, mut candidate) = (Vec::new(), None);
    for line in smaps.lines() {
        match Vec::from_iter(line.split_whitespace())[..] {
            [range, "r-xp", _, _, _, path, ..] if path.starts_with('/') => {
                let ends = range.split_once('-');
                candidate = ends.and_then(|(start, end)| Some(address(start)?..address(end)?));
            }
            ["Anonymous:" | "Swap:", size, _] if size != "0" => candidate = None,
            ["VmFlags:", ..] => found.extend(candidate.take()),
            _ => {}
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_code_that_a_file_still_holds_is_released() {
        let smaps = [
            ("1000-2000 r-xp 00001000 fe:00 42    /usr/bin/odmrpd", 0),
            ("2000-3000 r--p 00002000 fe:00 42    /usr/bin/odmrpd", 0),
            ("3000-4000 r-xp 00000000 fe:00 43    /lib/patched.so", 4),
            ("4000-5000 r-xp 00000000 00:00 0     [vdso]", 0),
            ("5000-6000 r-xp 00000000 fe:00 44    /lib/libc.so.6", 0),
        ];
        let smaps = smaps.map(|(head, own)| format!("{head}\nAnonymous: {own} kB\nVmFlags: rd\n"));
        let released = unchanged_code(&smaps.concat());
        assert_eq!(released, [0x1000..0x2000, 0x5000..0x6000]);
    }
}
