//! From a table's header to quantities with units. Every table finds its columns this way.
//!
//! A name is cut into whole words, so `latency` is no latitude. A quantity has ranked synonyms, and a column has a
//! synonym if it has all of its words. Two columns that fit equally well are refused, and so is an unknown unit.

use std::fmt;

use super::cells::{Cells, number};

/// Words that make a column a statement about a quantity, and not the quantity.
const ABOUT_A_QUANTITY: [&str; 16] = [
    "accuracy",
    "bias",
    "cov",
    "covariance",
    "dev",
    "deviation",
    "dir",
    "direction",
    "err",
    "error",
    "hemisphere",
    "sd",
    "sigma",
    "std",
    "stddev",
    "variance",
];
/// Words in brackets that name a datum, where a unit might stand.
const DATUMS: [&str; 10] =
    ["wgs84", "wgs", "84", "ellipsoid", "ellipsoidal", "hae", "msl", "amsl", "orthometric", "enu"];
/// Endings of a name that are its unit. Longer ones come first.
const UNIT_ENDINGS: [&str; 36] = [
    "m_s2", "m_s_2", "rad_s", "rad_sec", "deg_s", "deg_sec", "deg_e7", "mps2", "dps", "mg", "g", "m", "cm",
    "mm", "km", "ft", "feet", "metres", "meters", "s", "ms", "us", "ns", "msec", "usec", "millis", "micros",
    "nanos", "rad", "radians", "deg", "degrees", "e7", "1e7", "dege7", "yd",
];

/// One name in a header.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Column {
    /// The header as it is written, without a unit in brackets.
    pub label: String,
    /// The header's words in lower case, joined by `_`, without the unit.
    pub name: String,
    /// In lower case. It is empty if none is stated.
    pub unit: String,
}

impl Column {
    /// From such as `p_x` and `m`, or `altitudeFeet` and nothing.
    pub fn new(label: &str, unit: &str) -> Self {
        let mut name = words_of(label).join("_");
        let mut unit = unit.trim().to_lowercase();
        // `N/S` names a hemisphere.
        let stem_before =
            |ending: &str| name.strip_suffix(ending)?.strip_suffix('_').filter(|stem| *stem != "n");
        if let Some((ending, stem)) = UNIT_ENDINGS.into_iter().find_map(|it| Some((it, stem_before(it)?)))
            && unit.is_empty()
        {
            name.truncate(stem.len());
            unit = ending.into();
        }
        Self { label: label.trim().into(), name, unit }
    }

    pub fn words(&self) -> impl Iterator<Item = &str> + Clone {
        self.name.split('_')
    }

    /// Whether its name, or a note in brackets, has one of `words`.
    #[cfg(feature = "bag")]
    pub fn mentions(&self, words: &[&str]) -> bool {
        self.words().chain(self.unit.split([' ', ','])).any(|word| words.contains(&word))
    }

    /// Whether this cell of a header is a unit for the name above it.
    pub(super) fn is_unit(&self) -> bool {
        use Dimension::*;
        const OTHERS: [&str; 10] = ["s", "sec", "seconds", "ms", "us", "µs", "ns", "utc", "-", ""];
        let label = self.label.to_lowercase();
        let is_of = |dimension: Dimension| dimension.factor(&label).is_some();
        OTHERS.contains(&label.as_str()) || [Length, Angle, Acceleration, TurnRate].into_iter().any(is_of)
    }
}

/// Cuts at punctuation, and where a capital follows a small letter.
fn words_of(label: &str) -> Vec<String> {
    let mut spaced = String::new();
    for letter in label.chars() {
        if letter.is_uppercase() && spaced.ends_with(char::is_lowercase) {
            spaced.push(' ');
        }
        spaced.push(if letter.is_alphanumeric() { letter } else { ' ' });
    }
    spaced.split_whitespace().map(str::to_lowercase).collect()
}

/// What a quantity is measured in once it is read: metres, degrees, m/s² or rad/s.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Dimension {
    Length,
    Angle,
    Acceleration,
    TurnRate,
    /// A pure number, or text.
    None,
}

impl Dimension {
    /// `None` if `unit` is not one of this dimension.
    fn factor(self, unit: &str) -> Option<f64> {
        let words = unit.split([' ', ',']).filter(|word| !DATUMS.contains(word));
        let unit = String::from_iter(words).replace("abovesealevel", "");
        // What follows a slash or a power is the time.
        let numerator = unit.split(['/', '_', '*', '·']).next().unwrap_or_default();
        let numerator = numerator.trim_end_matches("s^-1").trim_end_matches("s^-2");
        Some(match (self, unit.as_str(), numerator) {
            (Self::None, ..) | (_, "" | "-", _) => 1.0,
            (Self::Length, "m" | "metre" | "metres" | "meter" | "meters", _) => 1.0,
            (Self::Length, "km", _) => 1e3,
            (Self::Length, "cm", _) => 1e-2,
            (Self::Length, "mm", _) => 1e-3,
            (Self::Length, "ft" | "foot" | "feet", _) => 0.3048,
            (Self::Length, "usft" | "ftus" | "us-ft" | "ussurveyfeet", _) => 1200.0 / 3937.0,
            (Self::Angle, "deg" | "degree" | "degrees" | "°" | "dd" | "decimaldegrees", _) => 1.0,
            (Self::Angle, "rad" | "radian" | "radians", _) => 1_f64.to_degrees(),
            (Self::Angle, "e7" | "1e7" | "dege7" | "deg_e7" | "1e-7deg", _) => 1e-7,
            (Self::Acceleration, _, "m" | "mps2" | "ms-2" | "ms2") => 1.0,
            (Self::Acceleration, _, "cm") => 1e-2,
            (Self::Acceleration, _, "mm") => 1e-3,
            (Self::Acceleration, _, "ft") => 0.3048,
            (Self::Acceleration, "g", _) => crate::geometry::STANDARD_GRAVITY,
            (Self::Acceleration, "mg", _) => crate::geometry::STANDARD_GRAVITY / 1e3,
            (Self::TurnRate, _, "rad" | "radians" | "rads-1") => 1.0,
            (Self::TurnRate, _, "mrad") => 1e-3,
            (Self::TurnRate, _, "deg" | "degree" | "degrees" | "dps" | "°") => 1_f64.to_radians(),
            (Self::TurnRate, _, "mdeg" | "mdps") => 1e-3_f64.to_radians(),
            _ => return None,
        })
    }
}

/// Something that a table may hold.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Quantity<'a> {
    pub name: &'a str,
    /// The best first. Each is words with spaces between. A single letter must be a column's whole name.
    pub synonyms: &'a [&'a str],
    /// A column with one of these words holds something else.
    pub unless: &'a [&'a str],
    pub dimension: Dimension,
}

/// Where a table has a quantity.
#[derive(Debug, Clone)]
pub(crate) struct Field {
    pub index: usize,
    /// From the column's unit to the dimension's.
    pub factor: f64,
    quantity: String,
    column: Column,
}

impl Quantity<'_> {
    /// `None` if no column has it.
    pub fn find(&self, columns: &[Column]) -> Result<Option<Field>, String> {
        let ranks = Vec::from_iter(columns.iter().map(|column| self.rank(column)));
        let Some(&best) = ranks.iter().flatten().min() else { return Ok(None) };
        let fitting = Vec::from_iter((0..columns.len()).filter(|&index| ranks[index] == Some(best)));
        let [index] = fitting[..] else {
            let labels =
                Vec::from_iter(fitting.iter().map(|&index| format!("`{:.40}`", columns[index].label)));
            return Err(format!(
                "{} could each be the {}. Keep one of them",
                labels.join(" and "),
                self.name
            ));
        };
        let column = columns[index].clone();
        let unknown =
            || format!("`{:.40}` is in `{:.20}`, which is no known unit of it", column.label, column.unit);
        let factor = self.dimension.factor(&column.unit).ok_or_else(unknown)?;
        Ok(Some(Field { index, factor, quantity: self.name.into(), column }))
    }

    /// Lower is better: the place of the synonym, and then how many other words the name has.
    fn rank(&self, column: &Column) -> Option<(usize, usize)> {
        let is_own = |word: &str| self.synonyms.iter().any(|synonym| synonym.split(' ').any(|it| it == word));
        let rules_out =
            |word: &str| self.unless.contains(&word) || (ABOUT_A_QUANTITY.contains(&word) && !is_own(word));
        if column.words().any(rules_out) {
            return None;
        }
        let has = |synonym: &&str| match synonym.len() {
            1 => column.name == **synonym,
            _ => synonym.split(' ').all(|word| column.words().any(|it| it == word)),
        };
        Some((self.synonyms.iter().position(has)?, column.words().count()))
    }
}

impl Field {
    pub fn negated(self) -> Self {
        Self { factor: -self.factor, ..self }
    }

    /// `None` if the cell holds no number.
    pub fn read(&self, cells: &Cells) -> Option<f64> {
        Some(number(cells.get(self.index)?)? * self.factor)
    }

    #[cfg(feature = "bag")]
    pub fn column(&self) -> &Column {
        &self.column
    }
}

/// Such as ``height from `alt` in ft``.
impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let label = self.column.label.replace(char::is_control, "\u{fffd}");
        write!(f, "{} from `{label:.40}`", self.quantity)?;
        if self.factor.abs() == 1.0 { Ok(()) } else { write!(f, " in {}", self.column.unit) }
    }
}

/// The quantity along `axis`, under any of `stems`. `gyro` stands for `gyro_x`, `gyroX`, `gyrox` and `xgyro`.
pub(crate) fn find_along(columns: &[Column], stems: &Quantity, axis: &str) -> Result<Option<Field>, String> {
    let spellings =
        |stem: &&str| [format!("{stem} {axis}"), format!("{stem}{axis}"), format!("{axis}{stem}")];
    let synonyms = Vec::from_iter(stems.synonyms.iter().flat_map(spellings));
    let synonyms = Vec::from_iter(synonyms.iter().map(|synonym| synonym.trim()));
    Quantity { name: &format!("{} {axis}", stems.name), synonyms: &synonyms, ..*stems }.find(columns)
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEIGHT: Quantity = Quantity {
        name: "height",
        synonyms: &["height", "altitude", "h"],
        unless: &[],
        dimension: Dimension::Length,
    };

    fn find(names: &[(&str, &str)]) -> Result<Option<(usize, f64)>, String> {
        let columns = Vec::from_iter(names.iter().map(|(label, unit)| Column::new(label, unit)));
        Ok(HEIGHT.find(&columns)?.map(|field| (field.index, field.factor)))
    }

    #[test]
    fn only_whole_words_name_a_quantity() {
        assert_eq!(find(&[("heights", ""), ("altitudeAccuracy", ""), ("h_acc", "")]), Ok(None));
        assert_eq!(find(&[("/fix/altitude", ""), ("height_std", "")]), Ok(Some((0, 1.0))));
    }

    #[test]
    fn the_better_synonym_wins_and_then_the_plainer_name() {
        assert_eq!(find(&[("altitude", ""), ("gps_height", "")]), Ok(Some((1, 1.0))));
        assert_eq!(find(&[("base_height", ""), ("height", "")]), Ok(Some((1, 1.0))));
    }

    #[test]
    fn a_tie_and_an_unknown_unit_are_refused_by_name() {
        assert!(find(&[("base_height", ""), ("rover_height", "")]).unwrap_err().contains("`rover_height`"));
        assert!(find(&[("height", "fathoms")]).unwrap_err().contains("fathoms"));
    }

    #[test]
    fn a_unit_counts_in_brackets_and_at_the_end_of_the_name() {
        for name in [("height", "ft"), ("height_ft", ""), ("heightFeet", ""), ("Height", "ft, MSL")] {
            assert_eq!(find(&[name]), Ok(Some((0, 0.3048))), "{name:?}");
        }
    }
}
