//! What a clock's error bound is relative to.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// What a clock's bound is relative to. Two bounds say how far apart their clocks can be only if
/// they have the same grandmaster, or both are traceable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reference {
    /// The grandmaster's [`ClockIdentity`]. `None` if the bound is stated, or there is none.
    #[serde(with = "printed")]
    pub grandmaster: Option<u64>,
    /// Whether the grandmaster is locked to a primary reference, such as GPS. The bound then
    /// includes the accuracy that it announces, and so holds against the true time.
    pub traceable: bool,
}

/// The name of a PTP clock. It prints as ptp4l prints it: `525400.fffe.000001`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClockIdentity(pub u64);

impl fmt::Display for ClockIdentity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hex = format!("{:016x}", self.0);
        f.pad(&format!("{}.{}.{}", &hex[..6], &hex[6..10], &hex[10..]))
    }
}

impl Serialize for ClockIdentity {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// Many readers of JSON would round a 64-bit number.
mod printed {
    use super::{ClockIdentity, Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<S: Serializer>(identity: &Option<u64>, to: S) -> Result<S::Ok, S::Error> {
        identity.map(ClockIdentity).serialize(to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Option<u64>, D::Error> {
        let parse = |text: String| {
            u64::from_str_radix(&text.replace('.', ""), 16)
                .map_err(|_| serde::de::Error::custom(format!("{text:?} is no clock identity")))
        };
        Option::deserialize(from)?.map(parse).transpose()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_has_the_identity_as_ptp4l_prints_it() {
        let known = Reference {
            grandmaster: Some(0x0254_00ff_fe00_0001),
            traceable: true,
        };
        for (reference, json) in [
            (
                known,
                r#"{"grandmaster":"025400.fffe.000001","traceable":true}"#,
            ),
            (
                Reference::default(),
                r#"{"grandmaster":null,"traceable":false}"#,
            ),
        ] {
            assert_eq!(serde_json::to_string(&reference).unwrap(), json);
            assert_eq!(serde_json::from_str::<Reference>(json).unwrap(), reference);
        }
    }
}
