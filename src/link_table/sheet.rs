//! From a file as a spreadsheet saved it to rows of cells.

use super::Fault;

/// In order of preference: where commas part the cells, the other two are seldom seen, but not the reverse.
const SEPARATORS: [u8; 3] = [b'\t', b';', b','];
/// `from`, `to` and `delivery`.
const LEAST_CELLS: usize = 3;

pub struct Row {
    pub line: usize,
    pub cells: Vec<String>,
}

impl Row {
    /// Empty beyond the row's end.
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }

    pub fn fault(&self, message: impl Into<String>) -> Fault {
        Fault {
            line: self.line,
            message: message.into(),
        }
    }
}

/// Leaves out empty rows and comments.
pub fn rows(bytes: &[u8]) -> Result<Vec<Row>, Fault> {
    let text = decode(bytes);
    // Emptied, not removed, so that the lines keep their numbers.
    let lines = (text.lines()).map(|line| if is_comment(line) { "" } else { line });
    let text = Vec::from_iter(lines).join("\n");
    let mut readings = SEPARATORS.map(|separator| split(&text, separator));
    let full_rows = |(rows, _): &(Vec<Row>, _)| {
        let is_full = |row: &&Row| row.cells.len() >= LEAST_CELLS;
        rows.iter().filter(is_full).count()
    };
    let counts = readings.each_ref().map(full_rows);
    let most = counts.into_iter().max().unwrap_or(0);
    let chosen = counts.iter().position(|count| 2 * count > most);
    match std::mem::take(&mut readings[chosen.unwrap_or(0)]) {
        (_, Some(fault)) => Err(fault),
        (rows, None) => Ok(rows),
    }
}

fn is_comment(text: &str) -> bool {
    text.trim_start().starts_with('#')
}

/// The rows, and the first fault among them.
fn split(text: &str, separator: u8) -> (Vec<Row>, Option<Fault>) {
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    let (mut rows, mut fault, mut record) = (Vec::new(), None, csv::ByteRecord::new());
    let mut start = reader.position().clone();
    while let Ok(true) = reader.read_byte_record(&mut record) {
        let end = reader.position().clone();
        let written = &text.as_bytes()[start.byte() as usize..end.byte() as usize];
        let empty_lines = written.iter().take_while(|&&byte| byte == b'\n').count();
        let cell = |cell| String::from_utf8_lossy(cell).trim().to_owned();
        let row = Row {
            line: start.line() as usize + empty_lines,
            cells: record.iter().map(cell).collect(),
        };
        // Such a cell would swallow the rows below it.
        let quotes = written.iter().filter(|&&byte| byte == b'"').count();
        if quotes % 2 == 1 && written.trim_ascii().contains(&b'\n') {
            fault.get_or_insert(row.fault("a quote is opened and never closed"));
        }
        if row.cells.iter().any(|cell| !cell.is_empty()) && !is_comment(row.cell(0)) {
            rows.push(row);
        }
        start = end;
    }
    (rows, fault)
}

/// UTF-8 or UTF-16, with or without a byte-order mark. Anything else is taken for Latin-1, which keeps
/// different names apart whatever the code page was. Every line of the result ends in `\n`.
pub fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units = Vec::from_iter(bytes.as_chunks().0.iter().copied().map(unit));
        String::from_utf16_lossy(&units)
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes),
        _ => {
            let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
            let latin1 = |_| bytes.iter().copied().map(char::from).collect();
            str::from_utf8(bytes).map_or_else(latin1, str::to_owned)
        }
    };
    let text = text.trim_start_matches('\u{feff}');
    text.replace("\r\n", "\n").replace('\r', "\n")
}
