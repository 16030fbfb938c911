//! The arguments with which `dev up` runs each process.

use std::ffi::OsString;
use std::path::Path;

use super::folder::{AUTHORITY, CONFIG, Folder, SERVER_CREDENTIAL};
use super::plan::{Member, Plan};

pub fn arguments(folder: &Folder, plan: &Plan, mount_point: Option<&Path>, member: Member) -> Vec<OsString> {
    let path_flag = |flag: &str, name: &str| [OsString::from(flag), folder.path.join(name).into()];
    let server = |command: &str| {
        let mut words = vec![OsString::from(command)];
        words.extend(path_flag("--dir", &member.to_string()));
        words.extend(path_flag("--credential", SERVER_CREDENTIAL));
        words
    };
    let mut words = Vec::new();
    match member {
        Member::Meta { shard, replica } => {
            words.extend(server("meta"));
            if shard == 0 {
                words.extend(path_flag("--authority", AUTHORITY));
            }
            words.push(format!("--shard={shard}").into());
            words.push(format!("--replica={replica}").into());
            words.push(format!("--peers={}", plan.peers(shard).join(",")).into());
        }
        Member::Data { group, role } => {
            words.extend(server("data"));
            words.push(format!("--group={}", group.id).into());
            words.push(format!("--role={role}").into());
            words.push(format!("--meta={}", plan.peers(0).join(",")).into());
            if let Some(bytes) = group.capacity_bytes {
                words.push(format!("--capacity={bytes}").into());
            }
        }
        Member::Mount => {
            words.extend(path_flag("--config", CONFIG));
            words.push("mount".into());
            words.extend(mount_point.map(OsString::from));
            return words;
        }
    }
    if let Some(address) = plan.addresses_of(member).listen {
        words.push(format!("--listen={address}").into());
    }
    words
}
