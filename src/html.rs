//! Puts text into pages, and keeps it from being read as markup.

/// For an element's content, or an attribute in double quotes.
pub fn escape(text: &str) -> String {
    let text = text.replace('&', "&amp;").replace('"', "&quot;");
    text.replace('<', "&lt;").replace('>', "&gt;")
}

pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let cells = |row: [String; N]| {
        row.map(|cell| format!("<td>{}</td>", escape(&cell)))
            .concat()
    };
    let rows = String::from_iter(rows.map(|row| format!("<tr>{}</tr>\n", cells(row))));
    let headings = headings
        .map(|heading| format!("<th>{heading}</th>"))
        .concat();
    format!("<table>\n<tr>{headings}</tr>\n{rows}</table>")
}
