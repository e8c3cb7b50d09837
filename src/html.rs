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

/// The start of a page that loads nothing and runs no script, up to its heading.
pub fn head(title: &str, style: &str) -> String {
    format!(
        r#"<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
{page}{style}</style>
<h1>{title}</h1>"#,
        title = escape(title),
        page = include_str!("page.css"),
    )
}
