//! Settings as commented YAML.

use serde_json::Value;

use super::rule::Rule;
use super::{Settings, keys};

impl Settings {
    /// Every key with its value, as commented YAML. Reading it back gives equal settings, to the last bit.
    pub fn to_yaml(&self) -> String {
        self.yaml_of(|_| true)
    }

    /// Only what describes the sensors, and so holds for the rig's next recording too.
    #[cfg(feature = "bag")]
    pub(crate) fn rig_to_yaml(&self) -> String {
        let prefixes = [
            "lidar_",
            "other_lidars",
            "imu_topic",
            "imu_accel",
            "imu_gyro",
            "imu_time",
            "scan_",
            "point_unit",
        ];
        self.yaml_of(|name| prefixes.iter().any(|prefix| name.starts_with(prefix)))
    }

    fn yaml_of(&self, is_wanted: impl Fn(&str) -> bool) -> String {
        let (mut text, mut open_group) = (String::new(), "");
        for key in keys::of(&mut self.clone()).into_iter().filter(|key| is_wanted(key.name)) {
            let (group, leaf) = key.name.split_once('.').unwrap_or(("", key.name));
            if group != open_group {
                text += &format!("\n{group}:\n");
                open_group = group;
            }
            let (value, choices) = match (key.rule, key.field.value()) {
                (Rule::Choice(words), Value::String(word)) => (word, format!("  # {}", words.join(" | "))),
                (_, Value::Null) => (key.unset.unwrap_or_default().to_owned(), String::new()),
                (_, value) => (flow_style(&value), String::new()),
            };
            let indent = if group.is_empty() { "" } else { "  " };
            text += &format!("{indent}# {}\n{indent}{leaf}: {value}{choices}\n", key.help);
        }
        text
    }
}

/// JSON is YAML, and prints the shortest digits that give the same `f64`.
fn flow_style(value: &Value) -> String {
    match value {
        Value::Array(items) => format!("[{}]", items.iter().map(flow_style).collect::<Vec<_>>().join(", ")),
        // YAML refuses or folds a few characters that JSON leaves bare.
        value => value.to_string().chars().fold(String::new(), |mut text, c| {
            if c.is_control()
                || matches!(c, '\u{a0}' | '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}')
            {
                text += &format!("\\u{:04x}", u32::from(c));
            } else {
                text.push(c);
            }
            text
        }),
    }
}
