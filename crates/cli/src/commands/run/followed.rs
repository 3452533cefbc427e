//! One process that has a channel: saving its reports while it runs, and its profile when it has ended.

use crate::failure::Failure;
use snugalloc::profile::pprof::Profile;
use snugalloc::profile::{Channel, Moment, Namer, Series, Watcher, Wishes};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

/// What is to be saved of every process.
pub struct Orders {
    pub profile: Option<PathBuf>,
    pub keep: Option<usize>,
    pub is_at_peak: bool,
    /// What the profiles of one run have in common.
    pub run: u64,
}

/// What the threads share of one process.
pub struct Link {
    pub channel: Channel,
    /// The channel's.
    pub file: Arc<File>,
    /// A child's `/proc/ID/stat`, which stays that child's though its id is used again.
    status: Option<File>,
}

impl Link {
    /// Whether it is a child's that has ended. One whose `main` has called `pthread_exit` is a zombie too, with more threads.
    pub fn has_ended(&self) -> bool {
        /// Counted from the state, which follows the name in brackets.
        const THREADS: usize = 17;
        let (Some(status), room) = (&self.status, &mut [0; 1024]) else { return false };
        let Ok(len) = status.read_at(room, 0) else { return true };
        let after_name = room[..len].rsplit(|&byte| byte == b')').next().unwrap_or_default();
        let fields: Vec<&[u8]> = after_name.trim_ascii().split(|&byte| byte == b' ').collect();
        matches!(fields[0], b"Z" | b"X" | b"")
            && matches!(fields.get(THREADS).copied(), None | Some(b"0" | b"1"))
    }
}

pub struct Followed {
    pub link: Arc<Link>,
    pub process: u32,
    watcher: Watcher,
    last_report: u32,
    /// The files of its profile. A child gets them once it has a sample.
    profiles: Option<Series>,
    /// The program writes the latest itself.
    snapshots: Option<Series>,
}

impl Followed {
    fn new(wishes: Wishes, process: u32, status: Option<File>) -> io::Result<Self> {
        let (watcher, channel, file) = Watcher::new(wishes)?;
        let link = Arc::new(Link { channel, file: file.into(), status });
        Ok(Followed { link, process, watcher, last_report: 0, profiles: None, snapshots: None })
    }

    /// The process that has yet to be started.
    pub fn first(wishes: Wishes, orders: &Orders, snapshot: Option<&PathBuf>) -> io::Result<Self> {
        let [profiles, snapshots] =
            [orders.profile.as_ref(), snapshot].map(|path| Some(Series::new(path?, orders.keep)));
        Ok(Followed { profiles, snapshots, ..Self::new(wishes, 0, None)? })
    }

    /// It gets no thread and no signal handler, which a program such as `setpriv` or `unshare` would not survive.
    pub fn child(wishes: Wishes, process: u32) -> io::Result<Self> {
        Self::new(
            Wishes { interval: wishes.interval, ..Wishes::default() },
            process,
            Some(File::open(format!("/proc/{process}/stat"))?),
        )
    }

    /// Keeps the files that its stacks lead to, and saves its report if there is a new one.
    pub fn look(&mut self, orders: &Orders, namer: &mut Namer) -> Result<(), Failure> {
        if orders.profile.is_some() {
            self.watcher.hold_files(namer, self.process);
        }
        let last = self.link.channel.last_report();
        if std::mem::replace(&mut self.last_report, last) == last {
            return Ok(());
        }
        self.save(
            orders,
            namer,
            if self.link.channel.wishes().will_ask { Moment::Now } else { Moment::Last },
        )?;
        [&mut self.profiles, &mut self.snapshots].into_iter().flatten().try_for_each(|series| {
            let copied = series.add_copy();
            copied.map_err(|error| {
                Failure::of(series.path().display(), format_args!("cannot write a copy: {error}"))
            })
        })
    }

    /// Saves its last profile, if one is ordered, and gives that. A child with no sample has none.
    pub fn finish(&mut self, orders: &Orders, namer: &mut Namer) -> Result<Option<Profile>, Failure> {
        self.save(orders, namer, if self.link.channel.has_reported() { Moment::Now } else { Moment::Last })
    }

    fn save(
        &mut self,
        orders: &Orders,
        namer: &mut Namer,
        moment: Moment,
    ) -> Result<Option<Profile>, Failure> {
        let Some(path) = &orders.profile else { return Ok(None) };
        let failure = |series: &Option<Series>, cause: &dyn std::fmt::Display| {
            let path = series.as_ref().map_or(&**path, Series::path);
            Failure::of(path.display(), format_args!("cannot write the profile: {cause}"))
        };
        let moment = if orders.is_at_peak { Moment::Peak } else { moment };
        let profile = self.watcher.profile(namer, moment, self.process, orders.run);
        let profile = profile.map_err(|error| failure(&self.profiles, &error))?;
        if self.profiles.is_none() && profile.as_ref().is_some_and(|profile| !profile.sample.is_empty()) {
            let program = self.link.channel.program().unwrap_or_default();
            self.profiles = Some(Series::for_process(path, orders.keep, &program, self.process));
        }
        let Some(series) = &self.profiles else { return Ok(None) };
        let cause = "the program has a malloc of its own, or did not load the library";
        let profile = profile.ok_or_else(|| failure(&self.profiles, &cause))?;
        profile.save(series.path()).map(|()| Some(profile)).map_err(|error| failure(&self.profiles, &error))
    }
}
