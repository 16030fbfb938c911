//! What a dev cluster consists of. It is stored, so that the next `dev up` runs the same servers.

use std::collections::BTreeMap;
use std::fmt;

use cpfs_layout::{Code, Role};
use serde::{Deserialize, Serialize};

use super::ports::Addresses;

pub const DEFAULT_POOL: &str = "default";
pub const VERSION: u32 = 1;

/// The servers of a dev cluster and their addresses, as stored in `dev.json`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Plan {
    version: u32,
    pub meta_replicas: u32,
    #[serde(default = "one")]
    pub meta_shards: u16,
    pub groups: Vec<Group>,
    /// Each process's addresses, by its name.
    pub addresses: BTreeMap<String, Addresses>,
}

/// A group of data servers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Group {
    pub id: u32,
    pub capacity_bytes: Option<u64>,
    #[serde(default, with = "code_text")]
    pub code: Code,
}

/// One of the cluster's processes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Member {
    Meta { shard: u16, replica: u32 },
    Data { group: Group, role: Role },
    Mount,
}

/// A code in JSON, as text such as "4+2".
pub mod code_text {
    use cpfs_layout::Code;
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<Output: Serializer>(code: &Code, output: Output) -> Result<Output::Ok, Output::Error> {
        output.collect_str(code)
    }

    pub fn deserialize<'de, Input: Deserializer<'de>>(input: Input) -> Result<Code, Input::Error> {
        String::deserialize(input)?.parse().map_err(Input::Error::custom)
    }
}

fn one() -> u16 {
    1
}

impl Plan {
    pub fn new(meta_replicas: u32) -> Self {
        Self {
            version: VERSION,
            meta_replicas,
            meta_shards: 1,
            groups: Vec::new(),
            addresses: BTreeMap::new(),
        }
    }

    pub fn shard_servers(&self, shard: u16) -> Vec<Member> {
        (0..self.meta_replicas).map(|replica| Member::Meta { shard, replica }).collect()
    }

    /// The addresses of a shard's servers.
    pub fn peers(&self, shard: u16) -> Vec<String> {
        let address = |server: &Member| Some(self.addresses_of(*server).listen?.to_string());
        self.shard_servers(shard).iter().filter_map(address).collect()
    }

    /// The addresses of a process, which must have been assigned some.
    pub fn addresses_of(&self, member: Member) -> Addresses {
        self.addresses[&member.to_string()]
    }

    pub fn meta_servers(&self) -> Vec<Member> {
        (0..self.meta_shards).flat_map(|shard| self.shard_servers(shard)).collect()
    }

    pub fn data_servers(&self) -> Vec<Member> {
        self.groups.iter().flat_map(|group| group.servers()).collect()
    }

    pub fn servers(&self) -> Vec<Member> {
        [self.meta_servers(), self.data_servers()].concat()
    }
}

impl Group {
    pub fn servers(self) -> Vec<Member> {
        self.code.roles().map(|role| Member::Data { group: self, role }).collect()
    }
}

impl fmt::Display for Member {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Meta { shard, replica } => write!(formatter, "meta-{shard}-{replica}"),
            Self::Data { group, role } => write!(formatter, "data-{}-{role}", group.id),
            Self::Mount => formatter.write_str("mount"),
        }
    }
}
