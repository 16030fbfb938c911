//! Each limit is reached, and the step past it gets the usual errno.

use std::fs;
use std::os::unix::fs::{FileExt, symlink};

use cpfs_layout::limits;
use rustix::fs::{XattrFlags, getxattr, listxattr, removexattr, setxattr};
use rustix::io::Errno;

use super::{errno, open, two_mounts};

#[test]
fn names_targets_and_sizes_stop_at_their_limits() {
    let (other, cluster) = two_mounts();
    let name = "n".repeat(limits::NAME_BYTES);
    let target = "t".repeat(limits::SYMLINK_BYTES);
    symlink(&target, cluster.root.join(&name)).unwrap();
    assert_eq!(fs::read_link(other.join(&name)).unwrap().as_os_str(), &*target);
    assert_eq!(errno(fs::write(cluster.root.join(name + "n"), "")), Errno::NAMETOOLONG);
    assert_eq!(errno(symlink(target + "t", cluster.root.join("link"))), Errno::NAMETOOLONG);

    let file = open(&cluster.root.join("huge"));
    let mut last = [0];
    assert_eq!(file.write_at(b"ab", limits::FILE_BYTES - 1).unwrap(), 1);
    assert_eq!(errno(file.write_at(b"b", limits::FILE_BYTES)), Errno::FBIG);
    assert_eq!(errno(file.set_len(limits::FILE_BYTES + 1)), Errno::FBIG);
    open(&other.join("huge")).read_exact_at(&mut last, limits::FILE_BYTES - 1).unwrap();
    assert_eq!(&last, b"a");
}

#[test]
fn extended_attributes_stop_at_their_limits() {
    let (other, cluster) = two_mounts();
    let path = &*cluster.root;
    let seen = &*other;
    let mut buffer = vec![0; limits::XATTR_VALUE_BYTES + 1];
    let set = |name: &str, length: usize, flags| setxattr(path, name, &vec![7; length], flags);
    assert_eq!(set("user.a", 1, XattrFlags::REPLACE), Err(Errno::NODATA));
    set("user.a", limits::XATTR_VALUE_BYTES, XattrFlags::CREATE).unwrap();
    assert_eq!(set("user.a", 1, XattrFlags::CREATE), Err(Errno::EXIST));
    assert_eq!(set("user.b", limits::XATTR_VALUE_BYTES + 1, XattrFlags::empty()), Err(Errno::TOOBIG));
    assert_eq!(set("user.b", limits::XATTR_VALUE_BYTES, XattrFlags::empty()), Err(Errno::NOSPC));
    assert_eq!(set("other.b", 1, XattrFlags::empty()), Err(Errno::OPNOTSUPP));

    assert_eq!(getxattr(seen, "user.a", &mut buffer[..]), Ok(limits::XATTR_VALUE_BYTES));
    assert_eq!(getxattr(seen, "user.a", &mut buffer[..10]), Err(Errno::RANGE));
    assert_eq!(listxattr(seen, &mut buffer[..1000]), Ok(b"user.a\0".len()));
    removexattr(path, "user.a").unwrap();
    assert_eq!(getxattr(seen, "user.a", &mut buffer[..]), Err(Errno::NODATA));
}
