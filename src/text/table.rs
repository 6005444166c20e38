//! Rows of cells under a header, as programs, editors and spreadsheets save them.
//!
//! Scan times, IMU samples, fixes and trajectories are all read through this.

use super::cells::{Cells, calendar, is_date, number};
use super::header::Column;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Separator {
    /// A comma within a cell is then a decimal mark.
    Space,
    Mark(char),
}

pub(crate) struct Table<'a> {
    text: &'a str,
    separator: Separator,
    /// The lines above the first row, each with its number. Titles and comments are among them.
    pub headers: Vec<(usize, Vec<Column>)>,
    /// How many lines come before the first row.
    skipped: usize,
}

impl<'a> Table<'a> {
    /// A row has at least the `fewest` cells.
    pub fn new(text: &'a str, fewest: usize) -> Self {
        let is_row = |line: &str| {
            let line = without_comment(line);
            let cells = split(line, separator_of(line, fewest));
            let values = cells.iter().filter(|cell| is_value(cell)).count();
            let is_numbering = filled(&cells).zip(0..).all(|(cell, index)| cell.parse() == Ok(index));
            let begins_with_value =
                filled(&cells).next().is_some_and(|cell| is_value(cell) || cell.contains('.'));
            let is_mostly_values = begins_with_value && 2 * values >= filled(&cells).count().max(fewest);
            let lacks_one = values + 1 >= fewest.max(6);
            (values >= fewest.max(4) || lacks_one || is_mostly_values) && !(is_numbering && values > 2)
        };
        let skipped = text.lines().take_while(|line| !is_row(line)).count();
        let rows = text.lines().skip(skipped).map(without_comment).filter(|line| !line.trim().is_empty());
        let rows = Vec::from_iter(rows.take(50));
        let above = Vec::from_iter(text.lines().take(skipped));
        let separator = match rows.first().map_or(Separator::Space, |row| separator_of(row, fewest)) {
            Separator::Space if splits_at_commas(&rows, above.last().copied()) => Separator::Mark(','),
            separator => separator,
        };
        let mut headers: Vec<(usize, Vec<Column>)> = Vec::new();
        for (index, line) in above.into_iter().enumerate() {
            let columns = columns(line);
            if columns.iter().all(|column| column.label.is_empty() && column.unit.is_empty()) {
                continue;
            }
            // A comment may stand between the names and their units.
            let names = headers.iter_mut().rev().find(|(_, names)| names.len() == columns.len());
            match names.filter(|_| columns.iter().all(Column::is_unit)) {
                Some((_, names)) => {
                    for (name, below) in names.iter_mut().zip(columns) {
                        let unit = if below.label.is_empty() { below.unit } else { below.label };
                        *name = Column::new(&name.label, if unit.is_empty() { &name.unit } else { &unit });
                    }
                }
                None => headers.push((index + 1, columns)),
            }
        }
        Self { text, separator, headers, skipped }
    }

    /// The last header in which `find` finds its columns, with those.
    pub fn header_with<T>(
        &self,
        find: impl Fn(&[Column]) -> Result<Option<T>, String>,
    ) -> Result<Option<(&[Column], T)>, String> {
        for (line, names) in self.headers.iter().rev() {
            if let Some(found) = find(names).map_err(|problem| format!("line {line}: {problem}"))? {
                return Ok(Some((names, found)));
            }
        }
        Ok(None)
    }

    #[cfg(feature = "bag")]
    pub fn is_empty(&self) -> bool {
        self.rows(None).next().is_none()
    }

    /// Each row's line number and cells. With a header's `width`, they line up with its names; without, empty cells
    /// are left out.
    pub fn rows(&self, width: Option<usize>) -> impl Iterator<Item = (usize, Cells<'a>)> + Clone + use<'a> {
        let separator = self.separator;
        let row = move |(index, line): (usize, &'a str)| {
            let mut cells = split(without_comment(line), separator);
            filled(&cells).next()?;
            let Some(width) = width else {
                cells.retain(|cell| !cell.is_empty());
                return Some((index + 1, cells));
            };
            while cells.len() > width && cells.pop_if(|cell| cell.is_empty()).is_some() {}
            // pandas writes an index that the header does not name.
            if cells.len() == width + 1 {
                cells.remove(0);
            }
            Some((index + 1, cells))
        };
        self.text.lines().enumerate().skip(self.skipped).filter_map(row)
    }
}

fn filled<'a>(cells: &'a Cells) -> impl Iterator<Item = &'a str> {
    cells.iter().map(|cell| &**cell).filter(|cell| !cell.is_empty())
}

fn is_value(cell: &str) -> bool {
    number(cell).is_some() || calendar(cell).is_some()
}

/// A spreadsheet's `#REF!` is a broken cell, not a comment.
fn without_comment(line: &str) -> &str {
    const CELL_ERRORS: [&str; 6] = ["N/A", "DIV/0!", "NAME?", "NUM!", "REF!", "VALUE!"];
    match line.split_once('#') {
        Some((data, comment)) if !CELL_ERRORS.iter().any(|error| comment.starts_with(error)) => data,
        _ => line,
    }
}

/// A comma separates cells only if spaces do not split the line into the `fewest` expected.
fn separator_of(line: &str, fewest: usize) -> Separator {
    if let Some(mark) = [';', '|'].into_iter().find(|&mark| line.contains(mark)) {
        return Separator::Mark(mark);
    }
    let words = split(line, Separator::Space);
    let is_split = words.len() >= fewest && filled(&words).all(|word| !word.contains(',') || is_value(word));
    if line.contains(',') && !is_split { Separator::Mark(',') } else { Separator::Space }
}

/// A row such as `0,1700000002` is one number or two. It is two if the header says so, or if one of them counts the
/// rows while the other rises too.
fn splits_at_commas(rows: &[&str], header: Option<&str>) -> bool {
    let pair = |row: &&str| {
        let (left, right) = row.trim().split_once(',')?;
        Some([left.parse::<f64>().ok()?, right.trim().parse().ok()?])
    };
    let Some(pairs) = rows.iter().map(pair).collect::<Option<Vec<[f64; 2]>>>() else { return false };
    let counts = |side: usize| pairs.array_windows().all(|[a, b]| b[side] - a[side] == 1.0);
    let rises = |side: usize| pairs.array_windows().all(|[a, b]| b[side] > a[side]);
    let is_named_so = header
        .is_some_and(|line| line.split(',').filter(|name| name.trim().split(' ').count() <= 2).count() == 2);
    is_named_so || (pairs.len() > 2 && rises(0) && rises(1) && (counts(0) || counts(1)))
}

fn split(line: &str, separator: Separator) -> Cells<'_> {
    let is_padding = |c: char| c.is_whitespace() || matches!(c, '"' | '\u{feff}');
    let Separator::Mark(mark) = separator else {
        let words = line.split(is_padding).map(|word| word.trim_matches(',')).filter(|word| !word.is_empty());
        return with_dates_joined(words);
    };
    let mut is_quoted = false;
    let cells = line.split(|c: char| {
        is_quoted ^= c == '"';
        c == mark && !is_quoted
    });
    with_dates_joined(cells.map(|cell| cell.trim_matches(is_padding)))
}

/// A date and the time of day after it are one cell.
fn with_dates_joined<'a>(cells: impl Iterator<Item = &'a str>) -> Cells<'a> {
    let mut joined: Cells = Vec::new();
    for cell in cells {
        match joined.last_mut() {
            Some(date) if cell.contains(':') && is_date(date) => *date = format!("{date} {cell}").into(),
            _ => joined.push(cell.into()),
        }
    }
    joined
}

/// Such as `p_x [m]`, `time (s)` or `t_ms`. A column `date` is one with the `time` after it.
fn columns(line: &str) -> Vec<Column> {
    let line = line.trim_start_matches(['#', '%', '/', ' ']);
    let mark = [';', '|', ',', '\t'].into_iter().find(|&mark| line.contains(mark));
    // Each column's label and unit.
    let mut columns = vec![[String::new(), String::new()]];
    let (mut depth, mut is_between) = (0_u32, false);
    for c in line.chars().filter(|c| !matches!(c, '"' | '\u{feff}')) {
        let ends_name = depth == 0 && mark.map_or(c.is_whitespace(), |mark| c == mark);
        let begins_name = depth == 0 && is_between && !c.is_whitespace() && !matches!(c, '[' | '(');
        if (ends_name && mark.is_some()) || begins_name {
            columns.push(Default::default());
        }
        is_between = mark.is_none() && (ends_name || (is_between && !begins_name));
        let last = columns.len() - 1;
        match c {
            '[' | '(' => depth += 1,
            ']' | ')' => depth = depth.saturating_sub(1),
            _ if depth > 0 => columns[last][1].push(c),
            _ if !ends_name => columns[last][0].push(c),
            _ => {}
        }
    }
    let mut columns = Vec::from_iter(columns.iter().map(|[label, unit]| Column::new(label, unit)));
    columns.dedup_by(|time, date| date.name == "date" && time.name == "time");
    columns
}

#[cfg(test)]
mod tests {
    use super::*;

    fn first_row(text: &str, fewest: usize) -> Vec<String> {
        let table = Table::new(text, fewest);
        let width = table.headers.last().map(|(_, columns)| columns.len());
        table.rows(width).next().unwrap().1.into_iter().map(String::from).collect()
    }

    #[test]
    fn a_comma_is_a_decimal_mark_or_a_separator_by_what_the_rows_hold() {
        assert_eq!(first_row("0,1\n0,2\n0,3", 1), ["0,1"]);
        assert_eq!(first_row("0,1700\n1,1701\n2,1705", 1), ["0", "1700"]);
        assert_eq!(first_row("sec,nanosec\n17,5\n17,6", 1), ["17", "5"]);
        assert_eq!(first_row("1,5 2,5 3,5 4,5", 4), ["1,5", "2,5", "3,5", "4,5"]);
        assert_eq!(first_row("\"1,5\",\"2,5\",3,4", 4), ["1,5", "2,5", "3", "4"]);
    }

    #[test]
    fn an_empty_cell_keeps_its_place_under_a_header() {
        assert_eq!(first_row("a,b,c,d,e\n1,,3,4,", 3), ["1", "", "3", "4", ""]);
    }

    #[test]
    fn units_are_read_from_brackets_suffixes_and_a_row_of_their_own() {
        for header in ["t [ms] ax (mg)", "T (ms), ax[mg]", "t_ms;ax_mg", "t,ax\nms,mg"] {
            let columns = Table::new(header, 2).headers.pop().unwrap().1;
            let read = Vec::from_iter(columns.iter().map(|it| format!("{} in {}", it.name, it.unit)));
            assert_eq!(read, ["t in ms", "ax in mg"], "{header}");
        }
    }

    proptest::proptest! {
        #[test]
        fn any_text_is_read_without_a_panic(text in "[0-9a-c,;. \n\"\\[\\]:#-]{0,80}", fewest in 1..9_usize) {
            let table = Table::new(&text, fewest);
            proptest::prop_assert!(table.rows(Some(3)).count() <= text.lines().count());
        }
    }
}
