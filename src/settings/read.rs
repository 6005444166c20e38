//! Reading settings from files and from `KEY=VALUE` overrides.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::Value;

use super::tree::Node;
use super::{Settings, SettingsError, keys};
use crate::text::read_text;

const MAX_FILE_BYTES: u64 = 1 << 20;
/// ROS 2 files nest their settings under a node's name and this key.
const ROS_WRAPPER: &str = "ros__parameters";

/// Where each key that has been set was given.
type Places = BTreeMap<&'static str, String>;

impl Settings {
    /// Splits a `KEY=VALUE` from a command line, for [`Settings::load`]. ROS users may write `key:=value`.
    pub fn key_and_value(text: &str) -> Result<(String, String), &'static str> {
        let (key, value) = text.split_once('=').ok_or("write it as KEY=VALUE, such as tile_size=2")?;
        Ok((key.trim_end_matches(':').to_owned(), value.to_owned()))
    }

    /// The defaults, then `file`, then each of `overrides` as [`Settings::set`] takes them; validated.
    pub fn load(file: Option<&Path>, overrides: &[(String, String)]) -> Result<Self, SettingsError> {
        let (mut settings, mut places) = (Self::default(), Places::new());
        if let Some(path) = file {
            let origin = path.display().to_string();
            let text = read_text(path, MAX_FILE_BYTES).map_err(|error| unreadable(&origin, error))?;
            places = settings.read_document(&text, &origin)?;
        }
        for (key, value) in overrides {
            settings.set(key, value)?;
            places.remove(key.trim());
        }
        settings.unless_contradictory(&places)
    }

    /// The defaults, with the keys that `yaml` gives; validated.
    pub fn from_yaml(yaml: &str) -> Result<Self, SettingsError> {
        let mut settings = Self::default();
        let places = settings.read_document(yaml, "the YAML text")?;
        settings.unless_contradictory(&places)
    }

    /// Sets a dotted key to a YAML value, as `--set` does. Other keys are not looked at, so
    /// [`validate`](Settings::validate) after the last change.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), SettingsError> {
        let node = Node::parse(value).map_err(|problem| unreadable(&format!("`{key}={value}`"), problem))?;
        Reader { settings: self, file: None, places: Places::new() }.read(key.trim(), 0, &node)
    }

    fn read_document(&mut self, yaml: &str, origin: &str) -> Result<Places, SettingsError> {
        let mut reader = Reader { settings: self, file: Some(origin), places: Places::new() };
        let root = Node::parse(yaml).map_err(|problem| unreadable(origin, problem))?;
        match (&root, &wrapper_lines(&root)[..]) {
            (Node::Value(Value::Null), _) => {}
            (Node::Value(_), _) => {
                return Err(unreadable(origin, "it must hold lines of the form `key: value`"));
            }
            (_, [first, second, ..]) => {
                let problem = format!(
                    "lines {first} and {second} each begin a node's `{ROS_WRAPPER}`; keep only tilio's"
                );
                return Err(unreadable(origin, problem));
            }
            _ => reader.read("", 0, &root)?,
        }
        Ok(reader.places)
    }

    fn unless_contradictory(self, places: &Places) -> Result<Self, SettingsError> {
        let Some((keys, problem)) = self.contradiction() else { return Ok(self) };
        let place = keys.iter().find_map(|key| places.get(key)).cloned().unwrap_or_default();
        Err(SettingsError::BadValue { place, key: keys[0], problem })
    }
}

fn unreadable(origin: &str, problem: impl ToString) -> SettingsError {
    SettingsError::Unreadable { origin: origin.to_owned(), problem: problem.to_string() }
}

/// The line of each ROS wrapper within `node`.
fn wrapper_lines(node: &Node) -> Vec<u64> {
    let Node::Mapping(entries) = node else { return Vec::new() };
    let mut lines = Vec::new();
    for (key, child) in entries {
        lines.extend(if key.value == ROS_WRAPPER {
            vec![key.referenced.line()]
        } else {
            wrapper_lines(child)
        });
    }
    lines
}

/// Carries one tree of YAML into the settings.
struct Reader<'a> {
    settings: &'a mut Settings,
    file: Option<&'a str>,
    places: Places,
}

impl Reader<'_> {
    fn read(&mut self, name: &str, line: u64, node: &Node) -> Result<(), SettingsError> {
        let entries = match node {
            Node::Value(value) => return self.assign(name, line, value.clone()),
            Node::Mapping(entries) => entries,
        };
        let is_key = keys::of(self.settings).iter().any(|key| key.name == name);
        if is_key || (entries.is_empty() && !name.is_empty()) {
            return self.assign(name, line, Value::Object(Default::default()));
        }
        for (key, child) in entries {
            let is_wrapping = key.value == ROS_WRAPPER || !wrapper_lines(child).is_empty();
            let dotted = match name {
                _ if is_wrapping => name.to_owned(),
                "" => key.value.clone(),
                group => format!("{group}.{}", key.value),
            };
            if !(is_wrapping && matches!(child, Node::Value(Value::Null))) {
                self.read(&dotted, key.referenced.line(), child)?;
            }
        }
        Ok(())
    }

    fn assign(&mut self, name: &str, line: u64, value: Value) -> Result<(), SettingsError> {
        let place = self.file.map(|file| format!("{file}, line {line}: ")).unwrap_or_default();
        let mut keys = keys::of(self.settings);
        // A heading whose keys are all commented out.
        let is_empty = value.is_null() || value.is_object();
        if is_empty && keys.iter().any(|key| key.name.split_once('.').is_some_and(|(group, _)| group == name))
        {
            return Ok(());
        }
        let Some(key) = keys.iter_mut().find(|key| key.name == name) else {
            return Err(SettingsError::UnknownKey {
                place,
                key: format!("{name:.80}"),
                nearest: keys::nearest(name),
            });
        };
        let outcome = if self.places.insert(key.name, place.clone()).is_some() {
            Err("is given a second time; keep only one".to_owned())
        } else if value.as_str().is_some_and(|text| text.contains(char::REPLACEMENT_CHARACTER)) {
            Err("has bytes that are not UTF-8; save the file as UTF-8".to_owned())
        } else {
            key.assign(value)
        };
        outcome.map_err(|problem| SettingsError::BadValue { place, key: key.name, problem })
    }
}
