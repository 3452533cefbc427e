//! A survey's stacks, added up by site.

use super::call::{Call, Calls};
use super::survey::Survey;
use crate::read::profile::{Amounts, HeapProfile};
use snugalloc::profile::Owner;
use std::cmp::Reverse;
use std::collections::HashMap;

/// A site, and its sums.
#[derive(Default)]
pub struct Row {
    /// Its call and then some callers, as places in the table's list.
    pub calls: Vec<u32>,
    pub now: Amounts,
    pub before: Amounts,
}

/// One of the survey's stacks.
pub struct Traced<'profile> {
    pub amounts: Amounts,
    pub is_before: bool,
    /// The place of its site's row.
    pub row: usize,
    /// Places in the table's list, innermost first.
    pub calls: &'profile mut dyn Iterator<Item = u32>,
}

#[derive(Default)]
pub struct Table {
    /// Each once, with whose it is.
    pub calls: Vec<(Call, Owner)>,
    pub rows: Vec<Row>,
}

struct Builder {
    table: Table,
    maker: Calls,
    calls: HashMap<Call, u32>,
    rows: HashMap<Vec<u32>, usize>,
}

impl Builder {
    fn place_of(&mut self, call: Call, owner: Owner) -> u32 {
        *self.calls.entry(call).or_insert_with_key(|call| {
            self.table.calls.push((call.clone(), owner));
            self.table.calls.len() as u32 - 1
        })
    }

    fn add(
        &mut self,
        profile: &HeapProfile,
        is_before: bool,
        depth: usize,
        visit: &mut dyn FnMut(Traced<'_>),
    ) {
        let mut places = Vec::new();
        for frame in &profile.frames {
            let (call, owner) = (self.maker.of(frame), frame.owner());
            places.push((self.place_of(call, owner), owner));
        }
        for stack in &profile.stacks {
            let frames = || stack.frames.iter().map(|&frame| places[frame as usize]);
            let best = frames().map(|(_, owner)| owner).max();
            let mut site: Vec<u32> =
                frames().filter(|it| Some(it.1) == best).map(|it| it.0).take(depth).collect();
            if site.is_empty() {
                site.push(self.place_of(
                    Call { function: "(no call stack)".into(), ..Call::default() },
                    Owner::Dependency,
                ));
            }
            let rows = &mut self.table.rows;
            let row = *self.rows.entry(site).or_insert_with_key(|site| {
                rows.push(Row { calls: site.clone(), ..Row::default() });
                rows.len() - 1
            });
            *(if is_before { &mut rows[row].before } else { &mut rows[row].now }) += stack.amounts;
            visit(Traced { amounts: stack.amounts, is_before, row, calls: &mut frames().map(|it| it.0) });
        }
    }
}

impl Table {
    /// Each site has up to `depth` calls. Where a stack has no frame of the user's, the next best owner's stand in. `visit`
    /// sees every stack.
    pub fn of(survey: &Survey, depth: usize, visit: &mut dyn FnMut(Traced<'_>)) -> Self {
        let mut builder = Builder {
            table: Table::default(),
            maker: Calls::new(),
            calls: HashMap::new(),
            rows: HashMap::new(),
        };
        survey.now.0.iter().for_each(|profile| builder.add(profile, false, depth, visit));
        let earlier = survey.before.iter().flat_map(|sum| sum.0.iter().enumerate());
        for (_, profile) in earlier.filter(|(place, _)| !survey.superseded.contains(place)) {
            builder.add(profile, true, depth, visit);
        }
        builder.table
    }

    pub fn calls_of<'table>(&'table self, row: &'table Row) -> impl Iterator<Item = &'table Call> {
        row.calls.iter().map(|&place| &self.calls[place as usize].0)
    }

    /// The places of the rows whose `figure` has grown, the most first. With no earlier profile, all of it has.
    pub fn heaviest(&self, figure: &dyn Fn(&Amounts) -> i128) -> Vec<usize> {
        let weight = |place: usize| figure(&self.rows[place].now) - figure(&self.rows[place].before);
        let calls = |place: usize| self.calls_of(&self.rows[place]);
        let mut places: Vec<usize> = (0..self.rows.len()).filter(|&place| weight(place) > 0).collect();
        places.sort_by(|&one, &other| {
            Reverse(weight(one)).cmp(&Reverse(weight(other))).then_with(|| calls(one).cmp(calls(other)))
        });
        places
    }
}
