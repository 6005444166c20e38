//! Reads a `--params-file` as ROS does: a node's name may be nested, and may have wildcards.

use serde_json::Value;
use tilio::settings::{Settings, SettingsError};

/// The key that holds a node's parameters.
const WRAPPER: &str = "ros__parameters";
/// Parameters that every node of ROS has. Stamps come from the sensors and qualities of service from the drivers, so
/// they change nothing here.
const OF_ROS: [&str; 3] = ["use_sim_time", "qos_overrides", "start_type_description_service"];

pub fn is_of_ros(key: &str) -> bool {
    key.split('.').next().is_some_and(|head| OF_ROS.contains(&head))
}

/// The dotted keys and the YAML values that `yaml` gives this node. Its own sections come last, so they prevail.
pub fn of_node(yaml: &str, namespace: &str, node: &str) -> anyhow::Result<Vec<(String, String)>> {
    let (root, mut sections) = (serde_saphyr::from_str::<Value>(yaml)?, Vec::new());
    collect_sections("", &root, &mut sections);
    let full_name = format!("{namespace}/{node}");
    let (mut shared, mut own) = (Vec::new(), Vec::new());
    for (pattern, section) in sections {
        // A bare name holds in any namespace, so that one file serves several robots.
        if matches(&parts_of(&pattern), &parts_of(&full_name)) || pattern == format!("/{node}") {
            flatten("", section, if pattern.ends_with('*') { &mut shared } else { &mut own });
        }
    }
    // A section for several nodes has the others' keys too.
    let is_unknown = |key: &str, value: &str| {
        matches!(Settings::default().set(key, value), Err(SettingsError::UnknownKey { .. }))
    };
    shared.retain(|(key, value)| !is_unknown(key, value));
    Ok([shared, own].concat())
}

/// Finds each node's name, with a slash before each key of it, and its parameters.
fn collect_sections<'a>(name: &str, value: &'a Value, sections: &mut Vec<(String, &'a Value)>) {
    for (key, part) in value.as_object().into_iter().flatten() {
        if key == WRAPPER {
            sections.push((name.into(), part));
        } else {
            collect_sections(&format!("{name}/{key}"), part, sections);
        }
    }
}

fn parts_of(name: &str) -> Vec<&str> {
    name.split('/').filter(|part| !part.is_empty()).collect()
}

/// In `pattern`, `*` stands for one part of a name, and `**` for any number of them.
fn matches(pattern: &[&str], name: &[&str]) -> bool {
    match (pattern, name) {
        ([], _) => name.is_empty(),
        (["**", rest @ ..], _) => (0..=name.len()).any(|skipped| matches(rest, &name[skipped..])),
        ([wanted, rest @ ..], [part, others @ ..]) => {
            (*wanted == "*" || wanted == part) && matches(rest, others)
        }
        (_, []) => false,
    }
}

fn flatten(key: &str, value: &Value, parameters: &mut Vec<(String, String)>) {
    match value {
        Value::Object(parts) => {
            parts.iter().for_each(|(name, part)| flatten(&format!("{key}.{name}"), part, parameters))
        }
        Value::Null => {}
        _ => parameters.push((key.trim_start_matches('.').into(), value.to_string())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(yaml: &str) -> Vec<String> {
        of_node(yaml, "/r1", "tilio")
            .unwrap()
            .into_iter()
            .map(|(key, value)| format!("{key}={value}"))
            .collect()
    }

    #[test]
    fn a_section_holds_for_the_nodes_that_it_names() {
        let applies =
            |name: &str| !read(&format!("'{name}': {{ros__parameters: {{tile_size: 2}}}}")).is_empty();
        for name in ["tilio", "/r1/tilio", "r1/tilio", "/**", "/**/tilio", "/*/tilio", "/r1/*"] {
            assert!(applies(name), "{name}");
        }
        for name in ["other", "/r2/tilio", "/r2/**", "/r1/other", "/*"] {
            assert!(!applies(name), "{name}");
        }
        let nested = "r1: {tilio: {ros__parameters: {occupancy: {resolution: 0.2}}}}\nr2: {tilio: {ros__parameters: {start: 1}}}";
        assert_eq!(read(nested), ["occupancy.resolution=0.2"]);
    }

    #[test]
    fn other_nodes_keys_are_passed_over_only_in_a_shared_section() {
        let yaml =
            "/**: {ros__parameters: {tile_size: 2, wheel_base: 1}}\ntilio: {ros__parameters: {tile_sise: 3}}";
        assert_eq!(read(yaml), ["tile_size=2", "tile_sise=3"]);
        assert!(is_of_ros("qos_overrides./tf.publisher.depth") && !is_of_ros("tile_size"));
    }
}
