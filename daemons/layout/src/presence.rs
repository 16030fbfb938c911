//! Which of a group's servers can be asked, and which can be believed.
//!
//! A server is *stale* if it may have missed writes, and *current* otherwise. A stale server is *absent* while it takes
//! no requests. Every other server is *present*.

use std::fmt;

use crate::code::Code;
use crate::ids::Role;
use crate::stripe::Rotation;

/// A set of one group's roles.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Roles(u16);

impl Roles {
    pub fn contains(self, role: Role) -> bool {
        self.0 >> role.index() & 1 == 1
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// The roles in order.
    pub fn iter(self) -> impl Iterator<Item = Role> + Clone {
        (0..Role::MOST as u32).filter_map(Role::of_any_code).filter(move |role| self.contains(*role))
    }

    pub fn with(self, role: Role) -> Self {
        Self(self.0 | 1 << role.index())
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl FromIterator<Role> for Roles {
    fn from_iter<List: IntoIterator<Item = Role>>(roles: List) -> Self {
        roles.into_iter().fold(Self::default(), Self::with)
    }
}

impl fmt::Debug for Roles {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_set().entries(self.iter().map(u32::from)).finish()
    }
}

/// The state of a group's servers during one epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Presence {
    pub code: Code,
    pub absent: Roles,
    /// It includes the absent ones.
    pub stale: Roles,
}

impl Presence {
    pub fn present(self) -> impl Iterator<Item = Role> + Clone {
        self.code.roles().filter(move |role| !self.absent.contains(*role))
    }

    pub fn current(self) -> impl Iterator<Item = Role> + Clone {
        self.code.roles().filter(move |role| !self.stale.contains(*role))
    }

    /// A stripe's *lead*: the one parity server that reads and writes for its absent data servers.
    ///
    /// It is the first that is current. There is one whenever a data server is stale, since at most m servers are.
    pub fn lead(self, rotation: Rotation, stripe: u64) -> Role {
        let first_outside = |roles: Roles| rotation.parities(stripe).find(|role| !roles.contains(*role));
        first_outside(self.stale).or_else(|| first_outside(self.absent)).unwrap_or(rotation.parity(stripe).0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::InodeNumber;

    #[test]
    fn the_lead_is_the_first_current_parity_or_else_the_first_that_is_present() {
        let code = Code::new(2, 3).unwrap();
        let roles = |indexes: &[u32]| indexes.iter().filter_map(|index| code.role(*index)).collect();
        let lead = |absent: &[u32], stale: &[u32]| {
            let presence = Presence { code, absent: roles(absent), stale: roles(stale) };
            presence.lead(Rotation::new(code, InodeNumber(0)), 0).index()
        };
        assert_eq!(lead(&[0], &[0]), 2);
        assert_eq!(lead(&[0], &[0, 2]), 3);
        assert_eq!(lead(&[0, 2, 3], &[0, 2, 3]), 4);
        assert_eq!(lead(&[2], &[2, 3, 4]), 3);
    }
}
