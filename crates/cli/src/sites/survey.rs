//! The profiles that one answer is about: some that are added up, and perhaps earlier ones that they are compared with.

use crate::read::profile::{Amounts, HeapProfile};
use snugalloc::Resident;
use snugalloc::inspect::count;
use std::collections::{HashMap, HashSet};

/// Profiles that are added up. There is at least one.
pub struct Sum(pub Vec<HeapProfile>);

pub struct Survey {
    pub now: Sum,
    pub before: Option<Sum>,
    /// The places of the earlier profiles that are not subtracted, because their process has begun a new one since.
    pub superseded: HashSet<usize>,
    /// What there is to say of these files together.
    pub warnings: Vec<String>,
}

/// A process's id, and when it first took a profile. A process that gets the same id later differs in the second.
type Heap = (u64, u64);

fn heap_of(profile: &HeapProfile) -> Option<Heap> {
    profile.notes.process.zip(profile.notes.first_started)
}

/// What the copies of one profile share, from its start to its stop.
fn identity(profile: &HeapProfile) -> Option<(Heap, u64)> {
    heap_of(profile).zip(profile.notes.started)
}

/// Whether these are of two processes of one `snug run --children`.
pub fn are_siblings(one: &HeapProfile, other: &HeapProfile) -> bool {
    one.notes.run.is_some() && one.notes.run == other.notes.run && one.notes.process != other.notes.process
}

impl Sum {
    /// Of several copies of one profile, only the latest counts.
    fn of(mut profiles: Vec<HeapProfile>, warnings: &mut Vec<String>) -> Self {
        let (given, mut latest) = (profiles.len(), HashMap::new());
        for (place, profile) in profiles.iter().enumerate() {
            let best = latest.entry(identity(profile)).or_insert((profile.time, place));
            *best = (profile.time, place).max(*best);
        }
        let mut places = 0..;
        profiles.retain(|it| places.next() == Some(latest[&identity(it)].1) || identity(it).is_none());
        if profiles.len() < given {
            let copies = count(given - profiles.len(), "file");
            warnings.push(format!(
                "hint: left out {copies} of which there is a later copy. `--since` compares with those."
            ));
        }
        if profiles.iter().filter_map(|it| it.notes.run).collect::<HashSet<u64>>().len() > 1 {
            warnings.push(
                "warning: these files are of more than one `snug run`. Are some left from an earlier one?"
                    .into(),
            );
        }
        Sum(profiles)
    }

    /// For a heading.
    pub fn name(&self) -> String {
        match &self.0[..] {
            [only] => only.name.clone(),
            all => format!("{} and {}, added up", all[0].name, count(all.len() - 1, "more file")),
        }
    }

    pub fn total(&self) -> Amounts {
        let mut total = Amounts::default();
        self.0.iter().for_each(|profile| total += profile.total());
        total
    }

    /// The mean bytes between samples, of the coarsest.
    pub fn interval(&self) -> i64 {
        self.0.iter().map(|profile| profile.interval).max().unwrap_or(0)
    }

    pub fn is_peak(&self) -> bool {
        self.0.iter().all(|profile| profile.notes.is_peak)
    }

    /// That of those in which it was measured.
    pub fn resident(&self) -> Option<Resident> {
        let parts =
            self.0.iter().filter_map(|profile| profile.notes.resident).map(|resident| resident.parts());
        parts
            .reduce(|sum, parts| std::array::from_fn(|part| sum[part].saturating_add(parts[part])))
            .map(Resident::from_parts)
    }

    /// What each share is taken of. The pinned bytes of the whole heap are known, and samples may explain only a part.
    pub fn wholes(&self) -> Amounts {
        let total = self.total();
        Amounts {
            pinned_bytes: self.resident().map_or(total.pinned_bytes, |it| it.pinned_bytes as i128),
            ..total
        }
    }

    pub fn has_pins(&self) -> bool {
        self.resident().is_some() || self.total().pinned_bytes != 0
    }
}

/// Whether one profile cannot be a later state of another. Older files do not note their process.
fn is_other_process(earlier: &HeapProfile, later: &HeapProfile) -> bool {
    match (heap_of(earlier), heap_of(later)) {
        (None, None) => {
            let starts =
                [earlier, later].map(|profile| profile.notes.biases.keys().collect::<HashSet<&u64>>());
            let has_moved =
                !starts[0].is_empty() && !starts[1].is_empty() && starts[0].is_disjoint(&starts[1]);
            has_moved
                || (later.total().allocated_bytes < earlier.total().allocated_bytes
                    && earlier.time <= later.time)
        }
        (one, other) => one != other,
    }
}

impl Survey {
    /// `before` may be empty.
    pub fn new(now: Vec<HeapProfile>, before: Vec<HeapProfile>) -> Self {
        let mut warnings = Vec::new();
        let (now, before) =
            (Sum::of(now, &mut warnings), (!before.is_empty()).then(|| Sum::of(before, &mut warnings)));
        let mut survey = Survey { now, before, superseded: HashSet::new(), warnings };
        survey.match_processes();
        survey
    }

    /// Finds what each earlier profile has become, and warns where the difference is not what grew.
    fn match_processes(&mut self) {
        let (Some(Sum(before)), Sum(now)) = (&self.before, &self.now) else { return };
        let by_heap: HashMap<Heap, &HeapProfile> =
            now.iter().filter_map(|it| Some((heap_of(it)?, it))).collect();
        let by_profile: HashMap<(Heap, u64), &HeapProfile> =
            now.iter().filter_map(|it| Some((identity(it)?, it))).collect();
        let only = now
            .first()
            .filter(|only| before.len() == 1 && now.len() == 1 && !is_other_process(&before[0], only));
        let mut gone = Vec::new();
        for (place, earlier) in before.iter().enumerate() {
            let same = identity(earlier).and_then(|identity| by_profile.get(&identity));
            let (one, later) =
                (&earlier.name, same.or_else(|| by_heap.get(&heap_of(earlier)?)).copied().or(only));
            match later {
                Some(later) if later.time < earlier.time => {
                    self.warnings.push(format!(
                        "warning: {one} is later than {}, so this shows what shrank.",
                        later.name
                    ));
                }
                Some(later) if later.notes.started != earlier.notes.started => {
                    self.superseded.insert(place);
                    self.warnings.push(format!(
                        "warning: the profile was started anew between {one} and {}. So all of the latter counts as grown, and \
                         what was freed of the former is not known.",
                        later.name
                    ));
                }
                Some(_) => {}
                None => gone.push(one),
            }
        }
        match (&gone[..], &now[..]) {
            ([], _) => {}
            ([one], [other]) if before.len() == 1 => self.warnings.push(format!(
                "warning: {one} and {0} are not of one running profile, as after a restart, so a leak may show as no growth. \
                 {0} alone has what grew since its start, and `--sum` adds the two up.",
                other.name
            )),
            ([first, ..], _) => self.warnings.push(format!(
                "warning: there is no later profile of {}, such as that of {first}. What those held counts as freed, and may \
                 hide a leak.",
                count(gone.len(), "earlier process")
            )),
        }
    }
}
