//! ROS's own arguments: the node's name, its namespace, remappings and parameters.

use anyhow::{Context, bail};

use crate::parameters;

/// A remapping of one of these names sets that key.
const SENSORS: [(&str, &str); 2] = [("/points", "lidar_topic"), ("/imu", "imu_topic")];

#[derive(Debug, Clone, PartialEq)]
pub struct Names {
    pub node: String,
    /// Empty, or such as `/robot1`.
    pub namespace: String,
    /// As they were given.
    rules: Vec<(String, String)>,
    /// Dotted keys and YAML values.
    pub parameters: Vec<(String, String)>,
}

impl Names {
    /// Takes what stands between each `--ros-args` and the next `--` out of `arguments`.
    pub fn take_from(arguments: &mut Vec<std::ffi::OsString>) -> anyhow::Result<Self> {
        let mut names =
            Self { node: "tilio".into(), namespace: String::new(), rules: vec![], parameters: vec![] };
        let (mut words, mut is_for_ros, mut files) =
            (std::mem::take(arguments).into_iter(), false, Vec::new());
        while let Some(word) = words.next() {
            let flag = word.to_string_lossy();
            let mut value = || {
                let value = words.next().and_then(|value| value.into_string().ok());
                value.with_context(|| format!("{flag} needs a value"))
            };
            match &*flag {
                "--ros-args" => is_for_ros = true,
                _ if !is_for_ros => arguments.push(word),
                "--" => is_for_ros = false,
                "-r" | "--remap" => names.add_rule(assignment(&value()?)?)?,
                "-p" | "--param" => names.parameters.push(assignment(&value()?)?),
                "--params-file" => files.push(value()?),
                "--log-level" | "--log-config-file" | "--log-file-name" | "-e" | "--enclave" => {
                    drop(value()?)
                }
                _ if flag.ends_with("-logs") => {}
                _ => bail!("'{flag}' is not one of ROS's arguments. End those with --"),
            }
        }
        let mut parameters = Vec::new();
        for file in files {
            let read =
                || parameters::of_node(&std::fs::read_to_string(&file)?, &names.namespace, &names.node);
            parameters.extend(read().with_context(|| format!("cannot use {file}"))?);
        }
        for (name, key) in SENSORS {
            parameters.extend(names.remapped(&name[1..]).or(names.remapped(name)).map(|to| (key.into(), to)));
        }
        parameters.append(&mut names.parameters);
        parameters.retain(|(key, _)| !parameters::is_of_ros(key));
        Ok(Self { parameters, ..names })
    }

    /// The full name of a topic. One that does not begin with a slash lies in the namespace.
    pub fn resolve(&self, topic: &str) -> String {
        self.remapped(topic).unwrap_or_else(|| self.expanded(topic))
    }

    /// The name under which the library should hear `topic`; `None` if it is another robot's.
    pub fn heard_as(&self, topic: &str, named_sensors: &[&str]) -> Option<String> {
        let fixed = ["/tf", "/tf_static", "initialpose"];
        if let Some(name) = fixed.into_iter().find(|name| self.resolve(name) == topic) {
            return Some(format!("/{}", name.trim_start_matches('/')));
        }
        let last = topic.rsplit('/').next()?;
        let is_elsewhere =
            last == "initialpose" || (last.starts_with("tf") && self.remapped(&format!("/{last}")).is_some());
        let is_inside = topic.strip_prefix(&self.namespace).is_some_and(|rest| rest.starts_with('/'));
        (!is_elsewhere && (is_inside || named_sensors.contains(&topic))).then(|| topic.into())
    }

    fn remapped(&self, topic: &str) -> Option<String> {
        let rule = self.rules.iter().find(|(from, _)| self.expanded(from) == self.expanded(topic));
        rule.map(|(_, to)| self.expanded(to))
    }

    fn expanded(&self, topic: &str) -> String {
        match topic.strip_prefix('~') {
            Some(private) => format!("{}/{}{private}", self.namespace, self.node),
            None if topic.starts_with('/') => topic.into(),
            None => format!("{}/{topic}", self.namespace),
        }
    }

    fn add_rule(&mut self, (from, to): (String, String)) -> anyhow::Result<()> {
        let is_name = |name: &str| {
            !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "_/~".contains(c))
        };
        anyhow::ensure!(is_name(&to), "'{to}' is not a ROS name");
        // A rule may begin with the node that it is for, and there is only one.
        match from.rsplit(':').next().unwrap_or_default() {
            "__node" | "__name" => self.node = to,
            "__ns" => self.namespace = format!("/{}", to.trim_matches('/')).trim_end_matches('/').into(),
            from => self.rules.push((from.into(), to)),
        }
        Ok(())
    }
}

fn assignment(text: &str) -> anyhow::Result<(String, String)> {
    let (name, value) = text.split_once(":=").with_context(|| format!("'{text}' is not NAME:=VALUE"))?;
    Ok((name.into(), value.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> (Names, Vec<std::ffi::OsString>) {
        let mut arguments = Vec::from_iter(line.split(' ').map(Into::into));
        (Names::take_from(&mut arguments).unwrap(), arguments)
    }

    #[test]
    fn ros_arguments_are_taken_out_and_name_the_topics() {
        let (names, rest) = parse(
            "node -o a --ros-args -r __ns:=/r1 -r __node:=lio -r /tf:=tf -r points:=/os/points -p use_sim_time:=true \
             -p tile_size:=2 --log-level info -- --force --ros-args",
        );
        assert_eq!(rest, ["node", "-o", "a", "--force"]);
        assert_eq!((names.node.as_str(), names.resolve("tilio/map").as_str()), ("lio", "/r1/tilio/map"));
        assert_eq!([names.resolve("/tf"), names.resolve("/diagnostics")], ["/r1/tf", "/diagnostics"]);
        assert_eq!(
            names.parameters,
            [("lidar_topic".into(), "/os/points".into()), ("tile_size".into(), "2".into())]
        );
    }

    #[test]
    fn in_a_namespace_other_robots_are_not_heard() {
        let (names, _) = parse("node --ros-args -r __ns:=/r1 -r /tf:=tf");
        let heard = |topic| names.heard_as(topic, &["/shared/imu"]);
        for topic in ["/r1/points", "/shared/imu", "/r1/tf", "/tf_static", "/r1/initialpose"] {
            assert!(heard(topic).is_some(), "{topic}");
        }
        for topic in ["/r2/points", "/r10/points", "/tf", "/r2/tf_static", "/initialpose"] {
            assert_eq!(heard(topic), None, "{topic}");
        }
    }
}
