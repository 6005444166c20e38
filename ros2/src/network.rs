//! What ROS's environment variables say about the network, and what the system allows.

use std::net::Ipv4Addr;

use anyhow::{Context, bail};
use rustdds::{DomainParticipant, DomainParticipantBuilder};

use crate::listing::{LONG_ID, SHORT_ID};

/// The highest domain whose ports exist.
const LAST_DOMAIN: u16 = 232;
const LINUX_BUFFER_LIMIT: &str = "/proc/sys/net/core/rmem_max";

#[derive(Debug, PartialEq)]
pub struct Network {
    domain: u16,
    is_local: bool,
    /// What cannot be honoured, and what is done instead.
    pub warnings: Vec<String>,
    /// The size of an id in the list of nodes, if `ROS_DISTRO` tells it.
    pub id_bytes: Option<usize>,
}

impl Network {
    /// `variable` gives a variable's value, which is empty if it is not set.
    pub fn from_variables(variable: impl Fn(&str) -> String) -> anyhow::Result<Self> {
        let text = variable("ROS_DOMAIN_ID");
        let domain =
            if text.is_empty() { Some(0) } else { text.parse().ok().filter(|&id| id <= LAST_DOMAIN) };
        let domain = domain
            .with_context(|| format!("ROS_DOMAIN_ID is '{text}', but must be from 0 to {LAST_DOMAIN}"))?;
        let mut warnings = Vec::new();
        let mut is_local = match variable("ROS_AUTOMATIC_DISCOVERY_RANGE").as_str() {
            "" | "SUBNET" | "SYSTEM_DEFAULT" => variable("ROS_LOCALHOST_ONLY") == "1",
            "LOCALHOST" => true,
            "OFF" => bail!(
                "ROS_AUTOMATIC_DISCOVERY_RANGE is OFF, so no driver could be heard. Set it to LOCALHOST"
            ),
            other => bail!(
                "ROS_AUTOMATIC_DISCOVERY_RANGE is '{other}', but must be LOCALHOST, SUBNET or SYSTEM_DEFAULT"
            ),
        };
        if !variable("ROS_DISCOVERY_SERVER").is_empty() {
            is_local = true;
            warnings.push(
                "ROS_DISCOVERY_SERVER cannot be honoured, so the server's clients are not heard. \
                 This node keeps to this computer; start the drivers without that variable"
                    .into(),
            );
        }
        if !variable("ROS_STATIC_PEERS").is_empty() {
            let reach = if is_local { "on this computer" } else { "that multicast reaches" };
            warnings.push(format!("ROS_STATIC_PEERS cannot be honoured: only peers {reach} are found"));
        }
        if variable("RMW_IMPLEMENTATION").contains("zenoh") {
            warnings.push(
                "RMW_IMPLEMENTATION names Zenoh, and this node speaks only DDS, so it will hear nothing of nodes \
                 that use it. Start the drivers with rmw_fastrtps_cpp or rmw_cyclonedds_cpp"
                    .into(),
            );
        }
        let id_bytes = match variable("ROS_DISTRO").as_str() {
            "foxy" | "galactic" | "humble" => Some(LONG_ID),
            "iron" | "jazzy" | "kilted" | "lyrical" | "rolling" => Some(SHORT_ID),
            _ => None,
        };
        Ok(Self { domain, is_local, warnings, id_bytes })
    }

    pub fn join(&self) -> anyhow::Result<DomainParticipant> {
        let builder = DomainParticipantBuilder::new(self.domain);
        let builder = if self.is_local { builder.with_only_networks([Ipv4Addr::LOCALHOST]) } else { builder };
        Ok(builder.build()?)
    }
}

/// The bytes that a socket can hold, if the system says.
pub fn receive_buffer() -> Option<usize> {
    let limit: usize = std::fs::read_to_string(LINUX_BUFFER_LIMIT).ok()?.trim().parse().ok()?;
    Some(limit.min(DomainParticipantBuilder::DEFAULT_SOCKET_RECEIVE_BUFFER_SIZE))
}

/// What to say about a cloud of this size, if the `buffer` was cut down below it.
pub fn buffer_advice(cloud: usize, buffer: usize) -> Option<String> {
    let wanted = DomainParticipantBuilder::DEFAULT_SOCKET_RECEIVE_BUFFER_SIZE;
    (cloud > buffer && buffer < wanted).then(|| {
        format!(
            "a cloud has {cloud} bytes, but the system limits the receive buffer to {buffer}, so clouds may be lost. \
             Run `sudo sysctl -w net.core.rmem_max={wanted}`, and start this node again"
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(name: &str, value: &str) -> anyhow::Result<Network> {
        Network::from_variables(|asked| if asked == name { value.into() } else { String::new() })
    }

    #[test]
    fn each_variable_is_honoured_or_named() {
        assert!(!with("ROS_LOCALHOST_ONLY", "0").unwrap().is_local);
        assert!(with("ROS_LOCALHOST_ONLY", "1").unwrap().is_local);
        assert!(with("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST").unwrap().is_local);
        assert!(with("ROS_AUTOMATIC_DISCOVERY_RANGE", "OFF").is_err());
        assert!(with("ROS_DISCOVERY_SERVER", "server").unwrap().is_local);
        for name in ["ROS_DISCOVERY_SERVER", "ROS_STATIC_PEERS", "RMW_IMPLEMENTATION"] {
            assert!(with(name, "rmw_zenoh_cpp").unwrap().warnings[0].starts_with(name));
        }
    }

    #[test]
    fn only_a_known_distribution_tells_the_size_of_ids() {
        let id_bytes = |name| with("ROS_DISTRO", name).unwrap().id_bytes;
        assert_eq!(["humble", "jazzy", "", "noetic"].map(id_bytes), [Some(24), Some(16), None, None]);
    }

    #[test]
    fn only_a_cloud_beyond_a_clamped_buffer_gets_advice() {
        assert!(buffer_advice(3 << 20, 212_992).unwrap().contains("net.core.rmem_max=8388608"));
        assert_eq!([buffer_advice(100_000, 212_992), buffer_advice(9 << 20, 8 << 20)], [None, None]);
    }
}
