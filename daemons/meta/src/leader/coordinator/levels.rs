//! Which feature levels the servers and mounts support, and when the cluster's may be raised.
//!
//! 1. Shard 0 checks that every server and mount is heard from, and supports the next level.
//! 2. In the same step it begins to refuse programs that do not, and proposes `raise_level`.
//! 3. The data servers hear of the level in their next heartbeat, and the other shards in their next news.
//!    Each of those shards commits a `raise_level` of its own.
//!
//! A server can still be put back to an older release just after step 1. It is then shut out, since whatever
//! is sent at the new level is addressed so that it refuses it.

use std::io;

use cpfs_layout::levels::FIRST;
use cpfs_proto::command::Kind;
use cpfs_proto::{Levels, Program, ProgramKind, UpgradeStatus};

use super::{Coordinator, Output};
use crate::failure::Failure;
use crate::replicated::store::keys;

impl Coordinator {
    /// `own_servers` are those of shard 0.
    pub fn upgrade_status(&self, own_servers: Vec<Program>) -> Result<UpgradeStatus, Failure> {
        self.require_settled()?;
        let mut programs = own_servers;
        programs.extend(self.sibling_programs());
        programs.extend(self.registry.programs(self.now));
        programs.extend(self.mounts()?);
        let level = self.store.rows.read().level()?;
        let stated = programs.iter().filter_map(|program| program.levels);
        let newest_level = stated.map(|levels| levels.newest).fold(level, u32::max);
        Ok(UpgradeStatus { level, newest_level, programs })
    }

    /// Steps 1 and 2.
    pub fn begin_raising_level(&mut self, level: u32, own_servers: Vec<Program>) -> Result<(), Failure> {
        if level <= self.required_level {
            return Ok(());
        }
        let status = UpgradeStatus { newest_level: level, ..self.upgrade_status(own_servers)? };
        if level != status.level + 1 {
            let reason =
                format!("the cluster is at feature level {}, which is raised one at a time", status.level);
            return Err(Failure::Invalid(reason));
        }
        if let Some(programs) = status.describe_holding_back() {
            return Err(Failure::Refused(format!(
                "feature level {level} is held back: {programs}; see `cpfs upgrade status`"
            )));
        }
        tracing::info!(level, "raising the feature level");
        self.required_level = level;
        self.outputs.push(Output::Propose(Kind::RaiseLevel(level)));
        Ok(())
    }

    /// Refuses a client that is too old. proto/session.proto says why with this code.
    pub fn require_client_level(&self, stated: Option<Levels>) -> Result<(), Failure> {
        Levels::stated(stated).require(self.required_level).map_err(Failure::Exhausted)
    }

    pub(super) fn level_raised(&mut self) -> io::Result<()> {
        self.required_level = self.required_level.max(self.store.rows.read().level()?);
        // Only on the other shards, where a mount that has lost its session with shard 0 may still have one.
        for (id, session) in &mut self.sessions {
            if !session.ending && session.levels.is_some_and(|levels| !levels.supports(self.required_level)) {
                self.outputs.push(session.end(*id));
            }
        }
        self.outputs.push(Output::Spread);
        self.publish(Vec::new());
        Ok(())
    }

    /// The level as clients are told it. The first is told by leaving the field out.
    pub(super) fn level_for_clients(&self) -> u32 {
        self.store.rows.read().level().ok().filter(|level| *level > FIRST).unwrap_or(0)
    }

    /// Every mount has a session with shard 0.
    fn mounts(&self) -> io::Result<Vec<Program>> {
        let rows = self.store.rows.read();
        let mut mounts = Vec::new();
        for (id, session) in self.sessions.iter().filter(|(_, session)| !session.ending) {
            let spec = rows.get(&keys::volume(session.volume))?.and_then(|volume| volume.spec);
            let volume = spec.unwrap_or_default().name;
            let name = match session.address {
                Some(address) => format!("mount {id} of {volume} at {}", address.ip().to_canonical()),
                None => format!("mount {id} of {volume}"),
            };
            mounts.push(Program::new(ProgramKind::Mount, name, session.levels));
        }
        Ok(mounts)
    }
}
