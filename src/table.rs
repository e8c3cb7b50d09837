//! Lays out text in columns, for a terminal.

/// Stands between two columns.
const GAP: &str = "  ";

/// A line for each row, with every column as wide as its widest cell.
///
/// The first `text_columns` are aligned to the left. The rest hold figures, and are aligned to the
/// right.
pub fn align(rows: &[impl AsRef<[String]>], indent: &str, text_columns: usize) -> String {
    let width = |column: usize| {
        let cells = rows.iter().filter_map(|row| row.as_ref().get(column));
        cells.map(|cell| cell.chars().count()).max()
    };
    let widths: Vec<usize> = (0..).map_while(width).collect();
    let pad = |(column, cell): (usize, &String)| match widths[column] {
        width if column < text_columns => format!("{cell:<width$}"),
        width => format!("{cell:>width$}"),
    };
    let line = |row: &[String]| {
        let cells: Vec<String> = row.iter().enumerate().map(pad).collect();
        format!("{indent}{}\n", cells.join(GAP).trim_end())
    };
    rows.iter().map(|row| line(row.as_ref())).collect()
}

/// Rows of text under their headings, or `empty` if there are none.
pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
    empty: &str,
) -> String {
    let mut lines = vec![headings.map(String::from)];
    lines.extend(rows);
    if lines.len() == 1 {
        return format!("{empty}\n");
    }
    align(&lines, "", N)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_goes_left_and_figures_right_and_no_line_ends_in_a_space() {
        let rows = [["café", "1"], ["tea", "250"]].map(|row| row.map(String::from));
        assert_eq!(align(&rows, " ", 1), " café    1\n tea   250\n");
        assert_eq!(align(&rows, "", 2), "café  1\ntea   250\n");
    }
}
