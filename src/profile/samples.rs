//! Reading a copy of a profile buffer. A program may have written over it, so nothing in it is trusted.

use super::notes::Moment;
use crate::hosted::profile::buffer::{CODE_KIND, KIND_BITS, ONE_BLOCK, head, site};
use crate::support::resident::Resident;
use crate::unwind::Frame;
use core::ops::Range;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::vec::Vec;

/// A stretch of a loaded object's code.
pub(super) struct Code {
    pub(super) addresses: Range<u64>,
    pub(super) bias: u64,
    pub(super) offset: u64,
    pub(super) is_program: bool,
    pub(super) build_id: Vec<u8>,
    pub(super) path: PathBuf,
}

pub(super) struct Site {
    /// In the order of the sample types.
    pub(super) values: [u64; 5],
    pub(super) frames: Vec<Frame>,
    /// That of the estimate of its pinned bytes.
    variance: f64,
}

pub(super) struct Samples {
    pub(super) interval: u64,
    pub(super) lost: u64,
    pub(super) resident: Option<Resident>,
    /// A frame's number counts these from 1.
    pub(super) code: Vec<Code>,
    pub(super) sites: Vec<Site>,
}

fn code_in(record: &[u64]) -> Option<Code> {
    let &[_, start, end, bias, offset, is_program, id_len, path_len, ref texts @ ..] = record else {
        return None;
    };
    let (id, path) = texts.split_at_checked(id_len.div_ceil(8) as usize)?;
    let text = |words: &[u64], len: u64| {
        words.iter().flat_map(|word| word.to_le_bytes()).take(len as usize).collect()
    };
    let (build_id, path) = (text(id, id_len), OsString::from_vec(text(path, path_len)).into());
    Some(Code { addresses: start..end, bias, offset, is_program: is_program != 0, build_id, path })
}

/// `peaks` is the number of the last peak.
fn site_in(record: &[u64], moment: Moment, peaks: u64) -> Option<Site> {
    let (counts, frames) = record.split_at_checked(site::FRAMES)?;
    let live = if moment == Moment::Peak && counts[site::PEAK] == peaks { site::AT_PEAK } else { site::LIVE };
    let blocks = |place: usize| counts[place].saturating_add(ONE_BLOCK / 2) / ONE_BLOCK;
    let pinned = if moment == Moment::Now { counts[site::PINNED] } else { 0 };
    Some(Site {
        values: [
            blocks(site::ALLOCATED),
            counts[site::ALLOCATED + 1],
            blocks(live),
            counts[live + 1],
            pinned,
        ],
        frames: frames.iter().copied().map(Frame).collect(),
        variance: if moment == Moment::Now { f64::from_bits(counts[site::VARIANCE]) } else { 0.0 },
    })
}

impl Samples {
    pub(super) fn read(buffer: &[u64], moment: Moment) -> Option<Self> {
        let (head, mut records) = buffer.split_at_checked(head::END)?;
        let parts = core::array::from_fn(|part| head[head::RESIDENT + part] as usize);
        let mut samples = Samples {
            interval: head[head::INTERVAL],
            lost: head[head::LOST],
            resident: (moment == Moment::Now).then(|| Resident::from_parts(parts)),
            code: Vec::new(),
            sites: Vec::new(),
        };
        while let Some(&first) = records.first() {
            let (record, rest) = records.split_at_checked((first >> KIND_BITS) as usize)?;
            match first % (1 << KIND_BITS) {
                CODE_KIND => samples.code.push(code_in(record)?),
                site::KIND => samples.sites.push(site_in(record, moment, head[head::PEAKS])?),
                _ => return None,
            }
            records = rest;
        }
        samples.correct_pins();
        Some(samples)
    }

    /// Few samples tell of the pins, but their sum is known. What the estimates lack of it, or have too much, is shared
    /// out by how unsure each one is. None grows by more than its error allows: the rest is a site's that has no sample.
    fn correct_pins(&mut self) {
        const MOST_ERRORS: f64 = 4.0;
        let known = self.resident.map_or(0.0, |resident| resident.pinned_bytes as f64);
        let estimated: f64 = self.sites.iter().map(|site| site.values[4] as f64).sum();
        let all_variance: f64 = self.sites.iter().map(|site| site.variance).sum();
        for Site { values: [.., pinned], variance, .. } in
            self.sites.iter_mut().filter(|site| site.variance > 0.0)
        {
            let share = (known - estimated) * *variance / all_variance;
            *pinned = (*pinned as f64 + share.min(MOST_ERRORS * variance.sqrt())) as u64;
        }
        // Blocks that were never written pin pages that are not resident.
        let estimated: f64 = self.sites.iter().map(|site| site.values[4] as f64).sum();
        for Site { values: [.., pinned], .. } in self.sites.iter_mut().filter(|_| estimated > known) {
            *pinned = (*pinned as f64 * known / estimated) as u64;
        }
    }
}
