//! How ROS 2 appears in DDS: names, qualities of service, and messages that stay serialised.

use std::convert::Infallible;

use rustdds::bytes::Bytes;
use rustdds::no_key::{Decode, DefaultDecoder, DeserializerAdapter, SerializerAdapter};
use rustdds::policy::{Durability, History, Reliability, ResourceLimits};
use rustdds::{
    DomainParticipant, Duration, QosPolicies, QosPolicyBuilder, RepresentationIdentifier as Encoding, Topic,
    TopicKind,
};

/// The bytes that open a serialised message: its encoding, and two of options.
pub const OPENING: usize = 4;

/// The ROS name and type of a DDS topic, if it is one of ROS's.
pub fn ros_names(topic: &str, kind: &str) -> Option<(String, String)> {
    let topic = topic.strip_prefix("rt").filter(|name| name.starts_with('/'))?;
    Some((topic.into(), kind.strip_suffix('_')?.replace("::dds_::", "::").replace("::", "/")))
}

pub fn topic(
    participant: &DomainParticipant,
    name: &str,
    kind: &str,
    qos: &QosPolicies,
) -> anyhow::Result<Topic> {
    let kind = kind.replace("/msg/", "::msg::dds_::") + "_";
    Ok(participant.create_topic(format!("rt{name}"), kind, qos, TopicKind::NoKey)?)
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Delivery {
    pub is_reliable: bool,
    /// Late readers get earlier messages, as on `/tf_static`.
    pub is_latched: bool,
}

impl Delivery {
    pub fn qos(self, depth: i32) -> QosPolicies {
        // A slow subscriber must never hold the odometry up.
        let reliable = Reliability::Reliable { max_blocking_time: Duration::ZERO };
        QosPolicyBuilder::new()
            .reliability(if self.is_reliable { reliable } else { Reliability::BestEffort })
            .durability(if self.is_latched { Durability::TransientLocal } else { Durability::Volatile })
            .history(History::KeepLast { depth })
            .build()
    }

    /// Whatever the depth, `rustdds` keeps 64 messages that were read already, unless it is given a limit.
    pub fn reader_qos(self, depth: i32) -> QosPolicies {
        let limits = ResourceLimits { max_samples: depth, max_instances: 1, max_samples_per_instance: depth };
        self.qos(depth).modify_by(&QosPolicyBuilder::new().resource_limits(limits).build())
    }
}

/// Passes messages through as CDR with its opening bytes, since the library has the decoders and encoders.
#[derive(Clone)]
pub struct Serialised;

impl DeserializerAdapter<Vec<u8>> for Serialised {
    type Error = Infallible;
    type Decoded = Vec<u8>;

    fn supported_encodings() -> &'static [Encoding] {
        &[Encoding::CDR_LE, Encoding::CDR_BE, Encoding::XCDR2_LE, Encoding::XCDR2_BE]
    }

    fn transform_decoded(decoded: Vec<u8>) -> Vec<u8> {
        decoded
    }
}

impl DefaultDecoder<Vec<u8>> for Serialised {
    type Decoder = Self;
    const DECODER: Self = Self;
}

impl Decode<'_, Vec<u8>> for Serialised {
    type Error = Infallible;

    fn decode_bytes(self, body: &[u8], encoding: Encoding) -> Result<Vec<u8>, Infallible> {
        Ok([&encoding.to_bytes()[..], &[0, 0], body].concat())
    }
}

impl SerializerAdapter<Bytes> for Serialised {
    type Error = Infallible;

    fn output_encoding() -> Encoding {
        Encoding::CDR_LE
    }

    fn to_bytes(message: &Bytes) -> Result<Bytes, Infallible> {
        Ok(message.slice(OPENING..))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_ros_topics_get_ros_names() {
        let names = ros_names("rt/os/imu", "sensor_msgs::msg::dds_::Imu_");
        assert_eq!(names, Some(("/os/imu".into(), "sensor_msgs/msg/Imu".into())));
        assert_eq!(ros_names("rq/os/resetRequest", "std_srvs::srv::dds_::Empty_Request_"), None);
    }
}
