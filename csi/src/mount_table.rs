//! What is mounted where, from the kernel's table. A `stat` of the path would hang on a mount
//! whose cluster is down.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::error::Error;
use crate::mount_options::MountOptions;

const TABLE: &str = "/proc/self/mountinfo";

/// One entry of the kernel's table of mounts.
#[derive(Debug, Eq, PartialEq)]
pub struct Mount {
    /// The same for a mount and its binds, and not reused while any of them remains.
    pub device: String,
    pub is_fuse: bool,
    pub options: MountOptions,
}

/// The uppermost mount at a path that has no symbolic links in it.
pub fn at(path: &Path) -> Result<Option<Mount>, Error> {
    Ok(find(&fs::read(TABLE).map_err(Error::system("read", TABLE))?, path))
}

/// Whether the filesystem that is mounted at a path is also mounted at another.
pub fn is_bound_elsewhere(path: &Path, device: &str) -> Result<bool, Error> {
    let table = fs::read(TABLE).map_err(Error::system("read", TABLE))?;
    let own = escape(path);
    Ok(newest_first(&table).any(|(point, mount)| mount.device == device && point != own))
}

fn find(table: &[u8], path: &Path) -> Option<Mount> {
    let wanted = escape(path);
    newest_first(table).find_map(|(point, mount)| (point == wanted).then_some(mount))
}

fn newest_first(table: &[u8]) -> impl Iterator<Item = (&[u8], Mount)> {
    table.rsplit(|byte| *byte == b'\n').filter_map(|line| {
        let fields: Vec<_> = line.split(|byte| *byte == b' ').collect();
        let [_, _, device, _, point, options, ref rest @ ..] = fields[..] else { return None };
        let kind = rest.iter().skip_while(|field| **field != b"-").nth(1)?;
        let mount = Mount {
            device: String::from_utf8_lossy(device).into_owned(),
            is_fuse: *kind == b"fuse" || kind.starts_with(b"fuse."),
            options: MountOptions::of_mount(options),
        };
        Some((point, mount))
    })
}

/// The path as the table writes it.
fn escape(path: &Path) -> Vec<u8> {
    let mut escaped = Vec::new();
    for &byte in path.as_os_str().as_bytes() {
        if b" \t\n\\".contains(&byte) {
            escaped.extend(format!("\\{byte:03o}").bytes());
        } else {
            escaped.push(byte);
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &[u8] = b"\
        20 1 8:1 / / rw,relatime shared:1 - ext4 /dev/sda1 rw\n\
        31 20 0:50 / /k/a\\040b rw,nosuid shared:7 master:2 - fuse.cpfs cpfs rw\n\
        32 20 0:51 / /k/c rw - tmpfs tmpfs rw\n\
        33 32 0:52 / /k/c ro,nosuid,noexec - fuse cpfs rw\n";

    #[test]
    fn a_path_with_a_space_is_found() {
        let expected = Mount { device: "0:50".into(), is_fuse: true, options: MountOptions::default() };
        assert_eq!(find(SAMPLE, Path::new("/k/a b")), Some(expected));
    }

    #[test]
    fn the_uppermost_mount_hides_the_others() {
        let options = MountOptions { read_only: true, no_exec: true };
        let expected = Mount { device: "0:52".into(), is_fuse: true, options };
        assert_eq!(find(SAMPLE, Path::new("/k/c")), Some(expected));
    }

    #[test]
    fn a_folder_inside_a_mount_is_not_one() {
        assert_eq!(find(SAMPLE, Path::new("/k")), None);
        assert!(!at(Path::new("/proc")).unwrap().unwrap().is_fuse);
    }
}
