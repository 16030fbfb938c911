//! Readings of the messages about groups that all servers must agree on.

use std::ops::Range;

use cpfs_layout::exposure::Exposure;
use cpfs_layout::{BadCode, Code, InodeNumber, Presence, Roles};

use crate::{
    Absence, BandRun, ErasureCode, FileState, GroupRecord, GroupRoute, GroupStatus, Phase, RedoRecord,
    Roster, Span,
};

impl ErasureCode {
    /// A code as it is stored and sent. The default is left out.
    pub fn of(code: Code) -> Option<Self> {
        let stated = Self { data: code.data() as u32, parity: code.parity() as u32 };
        if code == Code::DEFAULT { None } else { Some(stated) }
    }

    pub fn read(stated: Option<Self>) -> Result<Code, BadCode> {
        stated.map_or(Ok(Code::DEFAULT), |code| Code::new(code.data, code.parity))
    }
}

impl Roster {
    /// The metadata service checks a group's code when it adds the group.
    pub fn code(&self) -> Code {
        ErasureCode::read(self.code).unwrap_or_default()
    }

    pub fn absences(&self) -> impl Iterator<Item = Absence> + Clone {
        self.absence.into_iter().chain(self.more_absences.iter().copied())
    }

    pub fn absence_of(&self, role: impl Into<u32>) -> Option<Absence> {
        let role = role.into();
        self.absences().find(|absence| absence.role == role)
    }

    /// Gives a role this absence, or none.
    pub fn set_absence(&mut self, role: impl Into<u32>, absence: Option<Absence>) {
        let role = role.into();
        let mut all: Vec<_> = self.absences().filter(|other| other.role != role).chain(absence).collect();
        all.sort_by_key(|absence| absence.role);
        self.absence = all.first().copied();
        self.more_absences = all.into_iter().skip(1).collect();
    }

    /// The first role that is out, and takes no requests.
    pub fn absent(&self) -> Option<u32> {
        self.absences().find(|absence| !absence.is_back).map(|absence| absence.role)
    }

    /// Whether a role may lack some of what it should hold.
    pub fn is_stale(&self, role: u32) -> bool {
        self.absence_of(role).is_some() || self.lost.contains(&role)
    }

    pub fn presence(&self) -> Presence {
        presence_of(self.code(), self.absences(), &self.lost)
    }
}

impl GroupRecord {
    pub fn code(&self) -> Code {
        ErasureCode::read(self.code).unwrap_or_default()
    }

    pub fn absences(&self) -> impl Iterator<Item = Absence> + Clone {
        self.absence.into_iter().chain(self.more_absences.iter().copied())
    }

    pub fn presence(&self) -> Presence {
        presence_of(self.code(), self.absences(), &self.lost)
    }

    pub fn roster(&self) -> Roster {
        Roster {
            epoch: self.epoch,
            disks: self.disks.clone(),
            absence: self.absence,
            lost: self.lost.clone(),
            more_absences: self.more_absences.clone(),
            code: self.code,
        }
    }
}

impl GroupRoute {
    pub fn presence(&self) -> Presence {
        let code = ErasureCode::read(self.code).unwrap_or_default();
        let absent = roles_of(code, self.absent.into_iter().chain(self.more_absent.iter().copied()));
        Presence { code, absent, stale: absent.union(roles_of(code, self.rebuilding.iter().copied())) }
    }
}

impl GroupStatus {
    pub fn code(&self) -> Code {
        ErasureCode::read(self.code).unwrap_or_default()
    }

    /// The failure domains whose loss would lose data, if there are known to be any.
    pub fn exposure(&self) -> Option<Exposure> {
        Exposure::of(self.code(), self.domains.iter().map(String::as_str))
    }

    /// How many more servers the group can lose now, whichever release gave the status.
    pub fn servers_to_spare(&self) -> u32 {
        self.tolerates.unwrap_or(u32::from(self.phase() == Phase::Ready))
    }
}

fn presence_of(code: Code, absences: impl Iterator<Item = Absence> + Clone, lost: &[u32]) -> Presence {
    let absent = absences.clone().filter(|absence| !absence.is_back).map(|absence| absence.role);
    let stale = absences.map(|absence| absence.role).chain(lost.iter().copied());
    Presence { code, absent: roles_of(code, absent), stale: roles_of(code, stale) }
}

fn roles_of(code: Code, indexes: impl Iterator<Item = u32>) -> Roles {
    indexes.filter_map(|index| code.role(index)).collect()
}

impl FileState {
    /// A state only rises, so states can be merged in any order.
    pub fn merged(self, other: Self) -> Self {
        let (end_generation, end) = (self.end_generation, self.end).max((other.end_generation, other.end));
        let (_, settled_record) =
            (self.end_generation, self.settled_record).max((other.end_generation, other.settled_record));
        Self {
            fenced_below: self.fenced_below.max(other.fenced_below),
            newest_generation: self.newest_generation.max(other.newest_generation),
            mtime: self.mtime.max(other.mtime),
            end_generation,
            end,
            share: self.share.max(other.share),
            settled_record,
        }
    }

    /// Whether a redo record must not be replayed, since its writes are in place and may have been overwritten.
    pub fn has_settled(&self, record: &RedoRecord) -> bool {
        (record.generation(), record.number) <= (self.end_generation, self.settled_record)
    }
}

impl RedoRecord {
    pub fn inode(&self) -> InodeNumber {
        self.stamp.unwrap_or_default().inode()
    }

    /// The generation of its lease.
    pub fn generation(&self) -> u64 {
        self.stamp.unwrap_or_default().lease_generation
    }
}

impl From<Range<u128>> for Span {
    fn from(Range { start, end }: Range<u128>) -> Self {
        let start_high = (start >> 64) as u64;
        let end_high = (end >> 64) as u64;
        Self { start_high, start_low: start as u64, end_high, end_low: end as u64 }
    }
}

impl From<Span> for Range<u128> {
    fn from(span: Span) -> Self {
        let key = |high: u64, low: u64| u128::from(high) << 64 | u128::from(low);
        key(span.start_high, span.start_low)..key(span.end_high, span.end_low)
    }
}

impl From<Range<u64>> for BandRun {
    fn from(bands: Range<u64>) -> Self {
        Self { first: bands.start, count: (bands.end - bands.start) as u32 }
    }
}

impl From<BandRun> for Range<u64> {
    fn from(run: BandRun) -> Self {
        run.first..run.first.saturating_add(run.count.into())
    }
}
