//! Which values a key accepts, and how one gets into its field.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

/// No rig is larger than this, m: such a translation is in millimetres.
const MAX_LEVER_ARM: f64 = 100.0;
/// Lets through a quaternion rounded to one decimal, but not angles or a row of a matrix times ten.
const UNIT_TOLERANCE: f64 = 0.05;

#[derive(Clone, Copy)]
pub(super) enum Rule {
    /// Between two bounds, both allowed.
    Number(f64, f64),
    /// Between two bounds, neither allowed.
    Inside(f64, f64),
    Count(u64, u64),
    Choice(&'static [&'static str]),
    Flag,
    Text,
    /// A name, or a list of names, which is kept as one text with commas.
    Names,
    /// A list of translations, each followed by its quaternion.
    Poses,
    /// A position anywhere, followed by its quaternion.
    Pose,
    Translation,
    Quaternion,
}

impl Rule {
    /// `value` as its field spells it, if it is allowed.
    fn admit(self, value: &Value) -> Option<Value> {
        let length_of = |count: usize| {
            let numbers: Vec<f64> = value.as_array()?.iter().map(number).collect::<Option<_>>()?;
            let length = numbers.iter().map(|x| x * x).sum::<f64>().sqrt();
            (numbers.len() == count).then(|| (length, Value::from(numbers)))
        };
        match self {
            Self::Number(low, high) => number(value).filter(|x| (low..=high).contains(x)).map(Value::from),
            Self::Inside(low, high) => number(value).filter(|&x| low < x && x < high).map(Value::from),
            Self::Count(low, high) => number(value)
                .filter(|x| x.fract() == 0.0 && (low as f64..=high as f64).contains(x))
                .map(|x| Value::from(x as u64)),
            Self::Choice(words) => words.iter().find(|word| is_word(value, word)).map(|&word| word.into()),
            Self::Flag => {
                let quoted = || value.as_str()?.to_ascii_lowercase().parse().ok();
                value.as_bool().or_else(quoted).map(Value::from)
            }
            Self::Text => value.as_str().filter(|text| !text.is_empty()).map(Value::from),
            Self::Names => match value.as_array() {
                Some(names) => {
                    let names: Vec<_> = names
                        .iter()
                        .map(|name| name.as_str().filter(|it| !it.is_empty()))
                        .collect::<Option<_>>()?;
                    Self::Text.admit(&names.join(", ").into())
                }
                None => Self::Text.admit(value),
            },
            Self::Poses => {
                let pose = |pose: &Value| {
                    let (translation, rotation) = pose.as_array()?.split_at_checked(3)?;
                    let parts = [
                        Self::Translation.admit(&translation.into())?,
                        Self::Quaternion.admit(&rotation.into())?,
                    ];
                    Some(Value::from_iter(parts.iter().filter_map(Value::as_array).flatten().cloned()))
                };
                value.as_array()?.iter().map(pose).collect()
            }
            Self::Pose => {
                let (length, pose) = length_of(7)?;
                Self::Quaternion.admit(&pose.as_array()?[3..].into())?;
                length.is_finite().then_some(pose)
            }
            Self::Translation => length_of(3).filter(|(length, _)| *length <= MAX_LEVER_ARM).map(|x| x.1),
            Self::Quaternion => {
                length_of(4).filter(|(length, _)| (length - 1.0).abs() <= UNIT_TOLERANCE).map(|x| x.1)
            }
        }
    }

    fn describe(self) -> String {
        match self {
            Self::Number(low, high) => format!("a number from {low} to {high}"),
            Self::Inside(low, high) => format!("a number above {low} and below {high}"),
            Self::Count(low, high) => format!("a whole number from {low} to {high}"),
            Self::Choice(words) => format!("one of {}", words.join(", ")),
            Self::Flag => "true or false".into(),
            Self::Text => "a name (in quotes, if it looks like a number)".into(),
            Self::Names => "a name, or a list of names".into(),
            Self::Poses => {
                "a list of [x, y, z, qx, qy, qz, qw], in metres and with a quaternion of length 1".into()
            }
            Self::Pose => "[x, y, z, qx, qy, qz, qw], in metres and with a quaternion of length 1".into(),
            Self::Translation => format!("[x, y, z] in metres, at most {MAX_LEVER_ARM} m long"),
            Self::Quaternion => "a quaternion [x, y, z, w] of length 1".into(),
        }
    }
}

/// Quoted numbers count: launch files and templates write them.
fn number(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| value.as_str()?.trim().parse().ok())
}

fn is_word(value: &Value, word: &str) -> bool {
    value.as_str().is_some_and(|text| text.eq_ignore_ascii_case(word))
}

/// A field of the settings, whatever its type.
pub(super) trait Field {
    fn value(&self) -> Value;
    fn store(&mut self, value: Value) -> Option<()>;
}

impl<T: Serialize + DeserializeOwned + PartialEq> Field for &mut T {
    fn value(&self) -> Value {
        // NaN and infinity turn into null, which must not pass for "unset". No rule admits a mapping.
        let survives = |value: &Value| T::deserialize(value).is_ok_and(|copy| copy == **self);
        serde_json::to_value(self).ok().filter(survives).unwrap_or_else(|| Value::Object(Default::default()))
    }

    fn store(&mut self, value: Value) -> Option<()> {
        T::deserialize(value).ok().map(|value| **self = value)
    }
}

/// A number whose default stands for `auto`, unless it was given in so many words.
pub(super) struct AutoNumber<'a, T> {
    pub number: &'a mut T,
    pub is_literal: &'a mut bool,
    pub default: T,
}

impl<T: Copy + PartialEq + serde::Serialize + serde::de::DeserializeOwned> Field for AutoNumber<'_, T> {
    fn value(&self) -> Value {
        let mut number = *self.number;
        if number == self.default && !*self.is_literal { Value::Null } else { Field::value(&&mut number) }
    }

    fn store(&mut self, value: Value) -> Option<()> {
        let given: Option<T> = serde_json::from_value(value).ok()?;
        *self.number = given.unwrap_or(self.default);
        *self.is_literal = given == Some(self.default);
        Some(())
    }
}

/// One setting: its dotted name, its field, and what it accepts.
pub(super) struct Key<'a> {
    pub name: &'static str,
    pub field: Box<dyn Field + 'a>,
    pub rule: Rule,
    /// The word for `None`, if the field is optional.
    pub unset: Option<&'static str>,
    pub help: &'static str,
}

impl Key<'_> {
    pub fn or(self, unset: &'static str) -> Self {
        Self { unset: Some(unset), ..self }
    }

    /// Stores `value`, or says what is wrong with it.
    pub fn assign(&mut self, value: Value) -> Result<(), String> {
        let unset = self.unset.is_some_and(|word| value.is_null() || is_word(&value, word));
        let admitted = if unset { Some(Value::Null) } else { self.rule.admit(&value) };
        admitted.and_then(|value| self.field.store(value)).ok_or_else(|| {
            let seen = match &value {
                Value::Null => "has no value".to_owned(),
                Value::Object(_) => "has an unusable value".to_owned(),
                value => format!("is {:.80}", value.to_string()),
            };
            let otherwise = self.unset.map(|word| format!(", or {word}")).unwrap_or_default();
            format!("{seen}, but must be {}{otherwise}", self.rule.describe())
        })
    }
}
