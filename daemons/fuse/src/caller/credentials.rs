//! A caller's IDs and capabilities. A mount that allows idmapping is not sent the IDs, so they are read from /proc.

use cpfs_client::Attributes;
use fuser::Request;

use super::proc::{Status, read_proc};

const CAP_FOWNER: u32 = 3;
const CAP_FSETID: u32 = 4;
const CAP_SYS_ADMIN: u32 = 21;

fn numbers(text: &str) -> Vec<u32> {
    text.split_whitespace().filter_map(|word| word.parse().ok()).collect()
}

/// What an ID is inside a user namespace, by its `uid_map` or `gid_map`.
fn id_inside(map: &str, id: u32) -> Option<u32> {
    map.lines().find_map(|line| {
        let [inside, outside, count] = numbers(line)[..] else { return None };
        let offset = id.checked_sub(outside).filter(|offset| *offset < count)?;
        inside.checked_add(offset)
    })
}

/// Whether a range of a map has this ID, as it is inside the namespace.
fn is_inside(map: &str, id: u32) -> bool {
    map.lines().any(|line| matches!(numbers(line)[..], [inside, _, count] if id.checked_sub(inside).is_some_and(|offset| offset < count)))
}

/// Whether a user namespace is a pod's, and has a volume as an idmapped mount. Any user can make a namespace
/// with one ID, so that is not taken for a pod's.
fn is_idmapped_pod(uid_map: &str, mountinfo: &str) -> bool {
    const OPTIONS_FIELD: usize = 5;
    let has_many_ids = uid_map.lines().any(|line| matches!(numbers(line)[..], [_, _, count] if count > 1));
    let is_idmapped = |mount: &str| {
        let options = mount.split(' ').nth(OPTIONS_FIELD).unwrap_or_default();
        options.split(',').any(|option| option == "idmapped") && mount.contains(" - fuse.cpfs ")
    };
    has_many_ids && mountinfo.lines().any(is_idmapped)
}

/// The files on which a caller's capabilities count.
enum Reach {
    Everywhere,
    /// Only the files whose owner and group these maps have.
    Mapped {
        uid_map: String,
        gid_map: String,
    },
    Nowhere,
}

/// A caller's IDs as files have them, and its capabilities.
pub struct Credentials {
    uid: Option<u32>,
    groups: Vec<u32>,
    capabilities: u64,
    reach: Reach,
}

impl Credentials {
    fn of(thread: u32) -> Option<Self> {
        const FILESYSTEM_ID: usize = 3;
        let status = Status::of(thread)?;
        let uid = numbers(status.field("Uid")).get(FILESYSTEM_ID).copied();
        let mut groups = numbers(status.field("Groups"));
        groups.extend(numbers(status.field("Gid")).get(FILESYSTEM_ID));
        let capabilities = status.mask("CapEff");
        let uid_map = read_proc(thread, "uid_map");
        if uid_map == read_proc(std::process::id(), "uid_map") {
            return Some(Self { uid, groups, capabilities, reach: Reach::Everywhere });
        }
        if !is_idmapped_pod(&uid_map, &read_proc(thread, "mountinfo")) {
            return Some(Self { uid, groups, capabilities, reach: Reach::Nowhere });
        }
        // A pod's idmapped mounts have the mapping of its own user namespace.
        let gid_map = read_proc(thread, "gid_map");
        Some(Self {
            uid: uid.and_then(|uid| id_inside(&uid_map, uid)),
            groups: groups.into_iter().filter_map(|gid| id_inside(&gid_map, gid)).collect(),
            capabilities,
            reach: Reach::Mapped { uid_map, gid_map },
        })
    }

    pub fn is_in_group(&self, gid: u32) -> bool {
        self.groups.contains(&gid)
    }

    pub fn may_act_as_owner(&self, file: &Attributes) -> bool {
        self.uid == Some(file.uid) || self.has_capability_over(file, CAP_FOWNER)
    }

    /// Whether the caller may change a file and leave setgid on it, if the group cannot execute it.
    pub fn may_keep_setgid(&self, file: &Attributes) -> bool {
        self.is_in_group(file.gid) || self.has_capability_over(file, CAP_FSETID)
    }

    /// Whether the caller's writes leave setuid and setgid alone.
    pub fn may_keep_privileges(&self) -> bool {
        self.has_capability(CAP_FSETID)
    }

    pub fn may_see_trusted_xattrs(&self) -> bool {
        self.has_capability(CAP_SYS_ADMIN)
    }

    fn has_capability(&self, capability: u32) -> bool {
        matches!(self.reach, Reach::Everywhere) && self.capabilities & 1 << capability != 0
    }

    fn has_capability_over(&self, file: &Attributes, capability: u32) -> bool {
        let reaches_file = match &self.reach {
            Reach::Everywhere => true,
            Reach::Mapped { uid_map, gid_map } => {
                is_inside(uid_map, file.uid) && is_inside(gid_map, file.gid)
            }
            Reach::Nowhere => false,
        };
        reaches_file && self.capabilities & 1 << capability != 0
    }
}

/// The user and group that the kernel has sent with a call.
#[derive(Clone, Copy)]
struct Ids {
    uid: u32,
    gid: u32,
}

/// The thread that has made a call, and its IDs if the kernel has sent them.
#[derive(Clone, Copy)]
pub struct Caller {
    pub thread: u32,
    ids: Option<Ids>,
}

impl Caller {
    pub fn of(request: &Request) -> Self {
        let ids = request.uid().zip(request.gid()).map(|(uid, gid)| Ids { uid, gid });
        Self { thread: request.pid(), ids }
    }

    /// Reads the caller's credentials. That costs several reads of /proc, so ask only when the answer matters.
    pub fn credentials(self) -> Option<Credentials> {
        if let Some(credentials) = Credentials::of(self.thread) {
            return Some(credentials);
        }
        let Ids { uid, gid } = self.ids?;
        let capabilities = if uid == 0 { u64::MAX } else { 0 };
        Some(Credentials { uid: Some(uid), groups: vec![gid], capabilities, reach: Reach::Everywhere })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_is_mapped_by_the_range_that_has_it() {
        let map = "         0     100000      65536\n     70000       5000         10\n";
        let inside = [100_007, 5009, 5010, 7].map(|id| id_inside(map, id));
        assert_eq!(inside, [Some(7), Some(70_009), None, None]);
    }

    #[test]
    fn only_a_real_idmapped_mount_in_a_namespace_of_many_ids_is_a_pods() {
        let mount =
            |path: &str, options: &str| format!("90 80 0:50 / {path} {options} - fuse.cpfs default rw\n");
        assert!(is_idmapped_pod("0 100000 65536", &mount("/data", "rw,idmapped")));
        assert!(!is_idmapped_pod("0 100000 65536", &mount("/idmapped", "rw")));
        assert!(!is_idmapped_pod("0 101000 1", &mount("/data", "rw,idmapped")));
    }
}
