//! The header that says which node a call is meant for, and which feature level it needs.
//!
//! It is `NODE` at the first level and `NODE/LEVEL` after that. The first release cannot read the second
//! form, and refuses the call. So however that release came to be running, it is never given what it would
//! misread.

use cpfs_layout::levels;
use tonic::metadata::{MetadataMap, MetadataValue};

const HEADER: &str = "cpfs-node";

/// The node that a call is meant for, and the feature level that the node must support.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Destination {
    pub node: u64,
    /// The newest level that the call's entries or rows may be of.
    pub level: u32,
}

impl Destination {
    pub fn write(self, headers: &mut MetadataMap) {
        let Self { node, level } = self;
        let text = if level > levels::FIRST { format!("{node}/{level}") } else { node.to_string() };
        headers.insert(HEADER, MetadataValue::try_from(text).expect("digits are valid in a header"));
    }

    pub fn read(headers: &MetadataMap) -> Option<Self> {
        let text = headers.get(HEADER)?.to_str().ok()?;
        match text.split_once('/') {
            Some((node, level)) => Some(Self { node: node.parse().ok()?, level: level.parse().ok()? }),
            None => Some(Self { node: text.parse().ok()?, level: levels::FIRST }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_first_level_is_written_as_the_first_release_reads_it() {
        for (level, text) in [(1, "77"), (2, "77/2")] {
            let mut headers = MetadataMap::new();
            Destination { node: 77, level }.write(&mut headers);
            assert_eq!(headers.get(HEADER).unwrap(), text);
            assert_eq!(Destination::read(&headers), Some(Destination { node: 77, level }));
        }
    }
}
