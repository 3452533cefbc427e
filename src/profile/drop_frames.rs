//! The pattern that has pprof blame the user's function, and not the standard library's that allocated for it.
//!
//! pprof takes the outermost function that matches off each stack, with all that it called. So a function may match only if
//! no stack has other code than the standard library's under it.

use super::owner::{FrameNames, Owner};
use super::stacks::{Call, Place, Stacks};
use std::collections::{BTreeSet, HashSet};
use std::string::String;
use std::vec::Vec;

/// What pprof matches of a function's name. It leaves out the arguments; and those of a template too, if there is no
/// mangled name to go by.
fn stem(call: &Call) -> &str {
    /// The parentheses in these are part of a name, and do not begin its arguments.
    const NO_ARGUMENTS: [&str; 2] = ["(anonymous namespace)", "operator()"];
    let name = &*call.name;
    let is_within = |place: usize, word: &str| {
        name.match_indices(word).any(|(start, _)| (start..start + word.len()).contains(&place))
    };
    let arguments = name
        .match_indices('(')
        .map(|it| it.0)
        .find(|&it| !NO_ARGUMENTS.iter().any(|word| is_within(it, word)));
    let name = &name[..arguments.unwrap_or(name.len())];
    if call.name == call.symbol { name.split('<').next().unwrap_or(name) } else { name }
}

/// The stem of each call at `place`, and whether it is a standard library's. One with no name has an empty stem.
fn calls_at<'all>(all: &'all Stacks, place: &'all Place) -> Vec<(&'all str, bool)> {
    static UNNAMED: Call = Call { name: String::new(), symbol: String::new(), file: String::new(), line: 0 };
    let code = place.code.map(|code| &all.code[code]);
    let object = code.and_then(|code| code.identity.path.to_str()).unwrap_or_default();
    let is_in_program = code.is_some_and(|code| code.is_program);
    let calls = place.calls.iter().chain(place.calls.is_empty().then_some(&UNNAMED));
    let names = |it: &'all Call| FrameNames {
        function: &it.name,
        symbol: &it.symbol,
        file: &it.file,
        object,
        is_in_program,
    };
    calls.map(|call| (stem(call), Owner::of(names(call)) == Owner::Standard)).collect()
}

/// It is empty if nothing is to be dropped.
pub(super) fn pattern(all: &Stacks) -> String {
    let places: Vec<Vec<(&str, bool)>> = all.places.iter().map(|place| calls_at(all, place)).collect();
    let (mut inner, mut outer) = (BTreeSet::new(), HashSet::new());
    for stack in &all.stacks {
        let calls = || stack.frames.iter().flat_map(|&frame| &places[frame]);
        let first_other = calls().position(|&(_, is_standard)| !is_standard).unwrap_or(0);
        inner.extend(calls().take(first_other).map(|call| call.0));
        outer.extend(calls().skip(first_other).map(|call| call.0));
    }
    // The pattern also matches a stem with a template's arguments after it.
    let outer: HashSet<&str> = outer
        .into_iter()
        .flat_map(|stem| stem.match_indices('<').map(|it| &stem[..it.0]).chain([stem]))
        .collect();
    let quoted = |stem: &str| {
        stem.chars()
            .flat_map(|it| it.is_ascii_punctuation().then_some('\\').into_iter().chain([it]))
            .collect()
    };
    let stems: Vec<String> =
        inner.into_iter().filter(|it| !it.is_empty() && !outer.contains(it)).map(quoted).collect();
    if stems.is_empty() { String::new() } else { ["(", &stems.join("|"), ")(<.*)?"].concat() }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use crate::profile::stacks::Stack;

    #[test]
    fn only_functions_with_no_code_of_the_users_under_them_match() {
        let mut all = Stacks::default();
        for names in [
            &["alloc::grow", "alloc::push", "app::log", "std::rt::start"][..],
            &["alloc::grow", "alloc::collect", "app::closure", "alloc::collect", "app::main"],
            &["<alloc::Box<dyn Fn()> as core::Clone>::clone", "app::main"],
            &["std::io::buffer", "std::rt::start"],
        ] {
            let frames = (all.places.len()..).take(names.len()).collect();
            let call = |name: &&str| Call { name: (*name).into(), symbol: "_R".into(), ..Call::default() };
            all.places.extend(names.iter().map(|name| Place {
                code: None,
                address: 0,
                calls: [call(name)].into(),
            }));
            all.stacks.push(Stack { values: [1; 5], frames });
        }
        assert_eq!(pattern(&all), r"(\<alloc\:\:Box\<dyn Fn|alloc\:\:grow|alloc\:\:push)(<.*)?");
    }
}
