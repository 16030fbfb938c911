//! Readings of the feature levels that programs state, and decoding that drops nothing of a later level.

use std::{fmt, io};

use prost::Message;
use prost::bytes::Bytes;

use crate::{ClusterStatus, Levels, MetaRole, MetaStatus, Program, ProgramKind, UpgradeStatus};

/// A message about many programs names this many, and counts the rest.
const NAMED_PROGRAMS: usize = 5;

impl Levels {
    /// Those of the first release.
    pub const FIRST_RELEASE: Self = Self { oldest: 1, newest: 1, stored: 1 };

    /// The levels of a program whose greeting had these. The first release states none.
    pub fn stated(levels: Option<Self>) -> Self {
        levels.unwrap_or(Self::FIRST_RELEASE)
    }

    pub fn supports(self, level: u32) -> bool {
        (self.oldest..=self.newest).contains(&level)
    }

    /// Fails with the cause and the remedy, unless the program can take part in a cluster at this level.
    pub fn require(self, level: u32) -> Result<(), String> {
        if self.supports(level) {
            return Ok(());
        }
        let remedy = if level > self.newest {
            "upgrade it"
        } else {
            "run `cpfs upgrade finalize` with an earlier release first"
        };
        Err(format!("the cluster is at feature level {level}, and this program supports {self}; {remedy}"))
    }
}

impl fmt::Display for Levels {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.oldest == self.newest {
            write!(formatter, "only level {}", self.newest)
        } else {
            write!(formatter, "levels {} to {}", self.oldest, self.newest)
        }
    }
}

impl Program {
    pub fn new(kind: ProgramKind, name: String, levels: Option<Levels>) -> Self {
        Self { name, kind: kind.into(), levels }
    }
}

impl From<&MetaStatus> for Program {
    /// For a server whose shard is silent, or is led by the first release, which asks nobody for their levels.
    fn from(server: &MetaStatus) -> Self {
        let levels = (server.role() == MetaRole::Active).then_some(Levels::FIRST_RELEASE);
        Self::new(ProgramKind::Meta, server.name.clone(), levels)
    }
}

impl fmt::Display for Program {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.levels {
            Some(levels) => write!(formatter, "{} supports {levels}", self.name),
            None => write!(formatter, "{} has not stated its levels", self.name),
        }
    }
}

impl UpgradeStatus {
    /// All that can be told while the active server of shard 0 is of the first release.
    pub fn under_first_release(status: &ClusterStatus) -> Self {
        let mut programs: Vec<_> = status.meta.iter().map(Program::from).collect();
        for server in status.groups.iter().flat_map(|group| &group.servers) {
            programs.push(Program::new(ProgramKind::Data, server.name.clone(), None));
        }
        Self { level: 1, newest_level: 1, programs }
    }

    /// The level that finalizing would raise the cluster to, if there is a newer one.
    pub fn next_level(&self) -> Option<u32> {
        if self.level < self.newest_level { Some(self.level + 1) } else { None }
    }

    /// The programs that are not known to support the next level.
    pub fn holding_back(&self) -> Vec<&Program> {
        let Some(next) = self.next_level() else { return Vec::new() };
        let is_ready = |program: &Program| program.levels.is_some_and(|levels| levels.supports(next));
        self.programs.iter().filter(|program| !is_ready(program)).collect()
    }

    /// The same in a few words, or `None` if nothing holds it back.
    pub fn describe_holding_back(&self) -> Option<String> {
        let mut programs = self.holding_back();
        // Those that are known to be too old say the most.
        programs.sort_by_key(|program| program.levels.is_none());
        let mut parts: Vec<_> = programs.iter().take(NAMED_PROGRAMS).map(ToString::to_string).collect();
        if programs.len() > NAMED_PROGRAMS {
            parts.push(format!("and {} more", programs.len() - NAMED_PROGRAMS));
        }
        if parts.is_empty() { None } else { Some(parts.join(", ")) }
    }

    /// The servers whose directories are past the cluster's level: finalizing was interrupted, or an older backup
    /// was restored. The release of the cluster's level refuses them.
    pub fn raised_ahead(&self) -> Vec<&Program> {
        self.programs.iter().filter(|program| Levels::stated(program.levels).stored > self.level).collect()
    }

    /// The servers that are not known to have raised their directories to the cluster's level.
    pub fn switching(&self) -> Vec<&Program> {
        let stored = |program: &Program| Levels::stated(program.levels).stored;
        let servers = self.programs.iter().filter(|program| program.kind() != ProgramKind::Mount);
        servers.filter(|server| stored(server) < self.level).collect()
    }
}

/// Decodes a stored message, and fails if any part of it is unknown to this program.
///
/// Plain decoding drops an unknown field in silence. What is left then encodes to fewer bytes.
pub fn decode_exactly<Stored: Message + Default>(bytes: Bytes) -> io::Result<Stored> {
    let length = bytes.len();
    let message = Stored::decode(bytes)?;
    if message.encoded_len() != length {
        return Err(io::Error::new(io::ErrorKind::Unsupported, "it is of a later release; upgrade CPFS"));
    }
    Ok(message)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Command;

    #[test]
    fn a_field_that_is_unknown_is_noticed_at_any_depth() {
        let decode = |bytes: &'static [u8]| decode_exactly::<Command>(Bytes::from_static(bytes));
        // `mutate`, with a `mutation`, with an empty `remove`.
        assert!(decode(&[0x12, 4, 0x22, 2, 0x22, 0]).is_ok());
        // The same with field 1000 in place of `remove`, and then within it.
        assert!(decode(&[0x12, 5, 0x22, 3, 0xc2, 0x3e, 0]).is_err());
        assert!(decode(&[0x12, 7, 0x22, 5, 0x22, 3, 0xc0, 0x3e, 1]).is_err());
    }

    #[test]
    fn a_program_that_is_old_or_unheard_holds_the_level_back() {
        let new = Levels { oldest: 1, newest: 2, stored: 1 };
        let server = |name: &str, levels| Program::new(ProgramKind::Data, name.to_owned(), levels);
        let programs =
            vec![server("a", None), server("b", Some(new)), server("c", Some(Levels::FIRST_RELEASE))];
        let mut status = UpgradeStatus { level: 1, newest_level: 2, programs };
        assert_eq!(
            status.describe_holding_back().unwrap(),
            "c supports only level 1, a has not stated its levels"
        );
        assert!(status.switching().is_empty());
        status.level = 2;
        assert_eq!(status.describe_holding_back(), None);
        assert_eq!(status.switching().len(), 3);
    }
}
