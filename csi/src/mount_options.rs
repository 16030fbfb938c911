//! The options of a pod's bind, from the `mountOptions` of a StorageClass or a PersistentVolume.

use rustix::mount::MountFlags;

use crate::error::Error;

/// These change nothing. Every bind is nosuid and nodev, and reading never updates an access time.
const IMPLIED: [&str; 10] =
    ["rw", "exec", "nosuid", "nodev", "noatime", "nodiratime", "relatime", "async", "defaults", "_netdev"];

/// The mount options that a volume was asked for with.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct MountOptions {
    pub read_only: bool,
    pub no_exec: bool,
}

impl MountOptions {
    /// Each entry may hold several, with commas. A restriction wins over its opposite, in any order.
    pub fn parse(entries: &[String]) -> Result<Self, Error> {
        let mut options = Self::default();
        for name in entries.iter().flat_map(|entry| entry.split(',')).map(str::trim) {
            if !options.restrict(name.as_bytes()) && !IMPLIED.contains(&name) {
                let name = name.to_owned();
                let known = format!("ro, noexec, {}", IMPLIED.join(", "));
                return Err(Error::UnknownMountOption { name, known });
            }
        }
        Ok(options)
    }

    /// From the list that the kernel's table has for a mount.
    pub fn of_mount(list: &[u8]) -> Self {
        let mut options = Self::default();
        for name in list.split(|byte| *byte == b',') {
            options.restrict(name);
        }
        options
    }

    pub fn flags(self) -> MountFlags {
        let mut flags = MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOATIME;
        flags.set(MountFlags::RDONLY, self.read_only);
        flags.set(MountFlags::NOEXEC, self.no_exec);
        flags
    }

    /// False if the name is not that of a restriction.
    fn restrict(&mut self, name: &[u8]) -> bool {
        match name {
            b"ro" => self.read_only = true,
            b"noexec" => self.no_exec = true,
            _ => return false,
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(entries: &[&str]) -> Result<MountOptions, String> {
        let entries: Vec<_> = entries.iter().map(ToString::to_string).collect();
        MountOptions::parse(&entries).map_err(|error| error.to_string())
    }

    #[test]
    fn a_restriction_wins_over_its_opposite() {
        assert_eq!(parse(&IMPLIED), Ok(MountOptions::default()));
        assert_eq!(parse(&["exec", "noatime, noexec"]), Ok(MountOptions { read_only: false, no_exec: true }));
        assert_eq!(parse(&["ro", "rw"]), Ok(MountOptions { read_only: true, no_exec: false }));
    }

    #[test]
    fn an_option_that_a_bind_cannot_honour_is_refused_by_name() {
        for name in ["suid", "dev", "sync", "strictatime", "nfsvers=4.1", ""] {
            assert!(parse(&[&format!("ro,{name}")]).unwrap_err().contains(&format!("{name:?}")), "{name}");
        }
    }
}
