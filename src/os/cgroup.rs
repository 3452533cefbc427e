//! The most memory that Linux lets this process have: the least limit of its cgroup and of those above, or else the
//! machine's memory. It knows both versions of cgroups, and allocates nothing.

use super::system::descriptor::{Descriptor, Lines};

/// Room for a path, or for a line that is of use here.
const ROOM: usize = 2048;

#[derive(Clone)]
struct Path {
    bytes: [u8; ROOM],
    len: usize,
}

impl Path {
    fn of(text: &[u8]) -> Option<Path> {
        let mut path = Path { bytes: [0; ROOM], len: 0 };
        path.push(text).map(|()| path)
    }

    fn push(&mut self, text: &[u8]) -> Option<()> {
        self.bytes.get_mut(self.len..self.len + text.len())?.copy_from_slice(text);
        self.len += text.len();
        Some(())
    }

    /// Adds a field of `mountinfo`, which has a space or a backslash as `\` and three octal digits.
    fn push_escaped(&mut self, mut text: &[u8]) -> Option<()> {
        loop {
            let (byte, rest) = match text {
                [b'\\', high, middle, low, rest @ ..] => {
                    ((high & 3) << 6 | (middle & 7) << 3 | low & 7, rest)
                }
                [byte, rest @ ..] => (*byte, rest),
                [] => return Some(()),
            };
            self.push(&[byte])?;
            text = rest;
        }
    }

    fn as_bytes(&self) -> &[u8] {
        self.bytes.get(..self.len).unwrap_or_default()
    }

    /// The first result that `read` has for a line of the file `name` in this folder. `name` ends in zero.
    fn find_in<T>(&self, name: &str, read: &mut dyn FnMut(&[u8]) -> Option<T>) -> Option<T> {
        let (mut path, mut room) = (self.clone(), [0; ROOM]);
        path.push(name.as_bytes())?;
        let mut lines = Lines::of(Descriptor::open(path.as_bytes())?);
        loop {
            let line = lines.next(&mut room)?;
            if let Some(found) = read(room.get(line)?) {
                return Some(found);
            }
        }
    }

    /// The number after `label` on a line of the file `name`.
    fn number_in(&self, name: &str, label: &str) -> Option<u64> {
        self.find_in(name, &mut |line| {
            let digits =
                line.strip_prefix(label.as_bytes())?.trim_ascii().split(|&byte| byte == b' ').next()?;
            str::from_utf8(digits).ok()?.parse().ok()
        })
    }
}

fn names_memory(list: &[u8]) -> bool {
    list.split(|&byte| byte == b',').any(|name| name == b"memory")
}

#[derive(Clone, Copy, PartialEq)]
enum Version {
    One,
    Two,
}

/// This thread's folder under `/proc`, or before Linux 3.17 the process's, which lists no mounts once `main` has ended.
fn own_folder(root: &Path) -> Option<Path> {
    ["/proc/thread-self", "/proc/self"].into_iter().find_map(|name| {
        let mut folder = root.clone();
        folder.push(name.as_bytes())?;
        folder.find_in("/cgroup\0", &mut |_| Some(())).map(|()| folder)
    })
}

/// The process's cgroup, by a line such as `4:memory:/docker/12ab`, or for version 2 `0::/system.slice/app.service`.
fn own_group(root: &Path, version: Version) -> Option<Path> {
    own_folder(root)?.find_in("/cgroup\0", &mut |line| {
        let mut fields = line.splitn(3, |&byte| byte == b':');
        let controllers = fields.nth(1)?;
        let is_wanted =
            if version == Version::One { names_memory(controllers) } else { controllers.is_empty() };
        Path::of(fields.next().filter(|_| is_wanted)?)
    })
}

/// The folder of the `group`, and the length of its front that is the mount point. A container may have only its own part
/// of the tree mounted, and under another name. Then it is the mount point itself.
fn folder_of(root: &Path, group: &[u8], version: Version) -> Option<(Path, usize)> {
    // id, parent, device, mounted part, mount point, options, any more, "-", type, source, options of the type
    own_folder(root)?.find_in("/mountinfo\0", &mut |line| {
        let mut fields = line.split(|&byte| byte == b' ');
        let (part, point) = (fields.nth(3)?, fields.next()?);
        let kind = fields.by_ref().skip_while(|&field| field != b"-").nth(1)?;
        let is_wanted = match version {
            Version::One => kind == b"cgroup" && names_memory(fields.nth(1)?),
            Version::Two => kind == b"cgroup2",
        };
        let (mut mounted, mut folder) = (Path::of(b"").filter(|_| is_wanted)?, root.clone());
        mounted.push_escaped(part.strip_suffix(b"/").unwrap_or(part))?;
        folder.push_escaped(point)?;
        let (top, below) = (folder.len, group.strip_prefix(mounted.as_bytes()));
        folder
            .push(below.filter(|it| it.starts_with(b"/") && !it.starts_with(b"/..")).unwrap_or_default())?;
        Some((folder, top))
    })
}

fn limit_of(root: &Path, version: Version) -> Option<u64> {
    let (mut folder, top) = folder_of(root, own_group(root, version)?.as_bytes(), version)?;
    let mut least = u64::MAX;
    loop {
        let limits = match version {
            // The second also tells of the groups above the mount point.
            Version::One => [
                folder.number_in("/memory.limit_in_bytes\0", ""),
                folder.number_in("/memory.stat\0", "hierarchical_memory_limit "),
            ],
            Version::Two => [folder.number_in("/memory.max\0", ""), None],
        };
        least = limits.into_iter().flatten().fold(least, u64::min);
        match folder.as_bytes().iter().rposition(|&byte| byte == b'/').filter(|&end| end >= top) {
            Some(end) => folder.len = end,
            None => return Some(least),
        }
    }
}

/// The limit by the files under `root`, which is empty but in tests.
fn limit_under(root: &[u8]) -> Option<u64> {
    let root = Path::of(root)?;
    let machine = root.number_in("/proc/meminfo\0", "MemTotal:").map(|kib| kib.saturating_mul(1024));
    let limits = [limit_of(&root, Version::One), limit_of(&root, Version::Two), machine];
    // Version 1 has a number near 2⁶³ for no limit.
    limits.into_iter().flatten().min().filter(|&bytes| bytes < 1 << 62)
}

/// The limit in bytes, unless `/proc` does not tell.
#[cold]
pub(crate) fn memory_limit() -> Option<u64> {
    super::system::unnoticed(|| limit_under(b""))
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::prelude::rust_2024::*;
    use std::{env, format, fs, process};

    const MIB: u64 = 1 << 20;
    const V1: &str = "35 25 0:30 /docker/ab /sys/cpu rw - cgroup cgroup rw,cpu\n\
        36 25 0:31 /docker/ab /sys/mem\\040ory rw,nosuid shared:15 - cgroup cgroup rw,cpuset,memory\n";
    const V2: &str = "30 25 0:26 / /sys/two rw,nosuid - cgroup2 cgroup2 rw,nsdelegate\n";

    /// The limit in MiB of a process in these `groups`, on a machine of 4 GiB that has these `mounts` and `files`.
    fn limit_with(groups: &str, mounts: &str, files: &[(&str, &str)]) -> Option<u64> {
        let root = env::temp_dir().join(format!("snug-cgroup-{}", process::id()));
        // An overlay's line may be of any length.
        let mounts =
            format!("20 1 0:20 / / rw - overlay overlay rw,lowerdir={}\n{mounts}", "/layer:".repeat(999));
        let own = [
            ("proc/self/cgroup", groups),
            ("proc/self/mountinfo", &mounts),
            ("proc/meminfo", "MemTotal:   4194304 kB\n"),
        ];
        for (name, text) in own.iter().chain(files) {
            fs::create_dir_all(root.join(name).parent().unwrap()).unwrap();
            fs::write(root.join(name), text).unwrap();
        }
        let limit = super::limit_under(root.to_str().unwrap().as_bytes());
        fs::remove_dir_all(&root).unwrap();
        limit.map(|bytes| bytes / MIB)
    }

    #[test]
    fn the_limit_is_the_least_from_the_own_group_up_to_the_machine() {
        let (own, above, top) =
            ("sys/two/pods/a/memory.max", "sys/two/pods/memory.max", "sys/two/memory.max");
        assert_eq!(limit_with("0::/pods/a\n", V2, &[(own, "268435456\n"), (above, "max\n")]), Some(256));
        assert_eq!(limit_with("0::/pods/a\n", V2, &[(own, "max\n"), (above, "134217728")]), Some(128));
        assert_eq!(
            limit_with("0::/pods/a\n", V2, &[(own, "9999999999999\n"), ("sys/memory.max", "1\n")]),
            Some(4096)
        );
        for in_namespace in ["0::/\n", "0::/../other\n"] {
            let files = [(top, "67108864\n"), ("sys/other/memory.max", "1\n")];
            assert_eq!(limit_with(in_namespace, V2, &files), Some(64));
        }

        let (own, below) = ("sys/mem ory/memory.limit_in_bytes", "sys/mem ory/job/memory.limit_in_bytes");
        let (hybrid, none) = (format!("{V2}{V1}"), "9223372036854771712\n");
        let in_group = |group: &str| format!("5:cpu:/x\n4:cpuset,memory:{group}\n0::/\n");
        assert_eq!(limit_with(&in_group("/docker/ab"), &hybrid, &[(own, "33554432\n")]), Some(32));
        assert_eq!(
            limit_with(&in_group("/docker/ab/job"), V1, &[(own, none), (below, "16777216\n")]),
            Some(16)
        );
        assert_eq!(
            limit_with(&in_group("/docker/abjob"), V1, &[(own, none), (below, "16777216\n")]),
            Some(4096)
        );
        let stat = ("sys/mem ory/memory.stat", "cache 0\nhierarchical_memory_limit 8388608\n");
        assert_eq!(limit_with(&in_group("/docker/ab"), V1, &[(own, none), stat]), Some(8));
        assert_eq!(limit_with(&in_group("/docker/ab"), V1, &[(own, none), ("proc/meminfo", "")]), None);
        assert_eq!(limit_with("", "", &[]), Some(4096));
    }
}
