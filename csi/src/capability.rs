//! How a caller wants to use a volume.

use crate::csi::VolumeCapability;
use crate::csi::volume_capability::{AccessType, Mode};
use crate::error::Error;
use crate::mount_options::MountOptions;

pub fn access(capability: Option<&VolumeCapability>) -> Result<MountOptions, Error> {
    let capability = capability.ok_or(Error::Missing("volume capability"))?;
    let filesystem = match capability.access_type.as_ref().ok_or(Error::Missing("access type"))? {
        AccessType::Block(_) => return Err(Error::BlockMode),
        AccessType::Mount(filesystem) => filesystem,
    };
    if !matches!(filesystem.fs_type.as_str(), "" | "cpfs") {
        let what = format!("the filesystem type {:?}", filesystem.fs_type);
        return Err(Error::Unsupported { what, remedy: "leave fsType unset" });
    }
    let options = MountOptions::parse(&filesystem.mount_flags)?;
    match capability.access_mode.unwrap_or_default().mode() {
        Mode::Unknown => Err(Error::Missing("access mode")),
        Mode::SingleNodeReaderOnly | Mode::MultiNodeReaderOnly => {
            Ok(MountOptions { read_only: true, ..options })
        }
        _ => Ok(options),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::csi::Empty;
    use crate::csi::volume_capability::{AccessMode, Filesystem};

    fn is_read_only(mode: Mode, access_type: AccessType) -> Result<bool, String> {
        let access_mode = Some(AccessMode { mode: mode.into() });
        access(Some(&VolumeCapability { access_mode, access_type: Some(access_type) }))
            .map(|options| options.read_only)
            .map_err(|error| error.to_string())
    }

    fn filesystem(fs_type: &str, flags: &[&str]) -> AccessType {
        let mount_flags = flags.iter().map(ToString::to_string).collect();
        AccessType::Mount(Filesystem { fs_type: fs_type.to_owned(), mount_flags })
    }

    #[test]
    fn a_reader_mode_or_the_ro_option_means_read_only() {
        assert_eq!(is_read_only(Mode::MultiNodeMultiWriter, filesystem("", &[])), Ok(false));
        assert_eq!(is_read_only(Mode::MultiNodeMultiWriter, filesystem("", &["ro"])), Ok(true));
        assert_eq!(is_read_only(Mode::MultiNodeReaderOnly, filesystem("", &["rw"])), Ok(true));
    }

    #[test]
    fn what_cpfs_cannot_do_is_refused_by_name() {
        let refusal = |access_type| is_read_only(Mode::SingleNodeWriter, access_type).unwrap_err();
        assert!(refusal(AccessType::Block(Empty {})).contains("Block"));
        assert!(refusal(filesystem("ext4", &[])).contains("ext4"));
        assert!(refusal(filesystem("", &["ro", "suid"])).contains("\"suid\""));
    }
}
