//! Programs of other kinds. The allocator is never tuned on these: they show whether its tuning carries over.

use super::Program;
use crate::rng::Rng;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::{Arc, Mutex, mpsc};

pub const ALL: &[Program] =
    &[("interpreter", interpret, 60), ("markup", parse_markup, 40), ("server", serve, 150_000)];

#[derive(Clone)]
enum Value {
    Nothing,
    Number(u64),
    Text(Rc<str>),
    Pair(Rc<(Value, Value)>),
}

enum Expression {
    Constant(Value),
    Variable(&'static str),
    Apply(fn(&[Value]) -> Value, Vec<Expression>),
    /// Runs a body for each count, with `i` and the last result `x` in a new scope.
    Fold(u64, Box<Expression>),
}

fn evaluate(expression: &Expression, scope: &HashMap<String, Value>) -> Value {
    match expression {
        Expression::Constant(value) => value.clone(),
        Expression::Variable(name) => scope[*name].clone(),
        Expression::Apply(function, arguments) => {
            function(&arguments.iter().map(|it| evaluate(it, scope)).collect::<Vec<_>>())
        }
        Expression::Fold(count, body) => (0..*count).fold(Value::Nothing, |last, index| {
            let mut inner = scope.clone();
            inner.extend([("i".into(), Value::Number(index)), ("x".into(), last)]);
            evaluate(body, &inner)
        }),
    }
}

fn weigh(value: &Value) -> u64 {
    match value {
        Value::Nothing => 0,
        Value::Number(number) => *number,
        Value::Text(text) => text.len() as u64,
        Value::Pair(pair) => weigh(&pair.0) + weigh(&pair.1),
    }
}

/// A tree-walking interpreter that builds lists of lists of strings, and keeps its last few results.
fn interpret(runs: usize) -> u64 {
    use Expression::{Apply, Constant, Fold, Variable};
    let cons = |head: Expression| {
        Apply(|pair| Value::Pair(Rc::new((pair[0].clone(), pair[1].clone()))), vec![head, Variable("x")])
    };
    let label = |parts: &[Value]| {
        Value::Text(
            format!("item {}", "*".repeat((weigh(&parts[0]) * weigh(&parts[1]) % 90) as usize)).into(),
        )
    };
    let program = Fold(
        200,
        Box::new(cons(Fold(
            100,
            Box::new(cons(Apply(label, vec![Variable("i"), Constant(Value::Number(7))]))),
        ))),
    );
    let mut kept = vec![Value::Nothing; 8];
    (0..runs)
        .map(|run| weigh(&std::mem::replace(&mut kept[run % 8], evaluate(&program, &HashMap::new()))))
        .sum()
}

#[derive(Default)]
struct Element {
    name: String,
    attributes: Vec<(String, String)>,
    text: String,
    children: Vec<Element>,
}

impl Element {
    fn render(&self) -> String {
        let attributes: Vec<String> =
            self.attributes.iter().map(|(key, value)| format!(" {key}={value}")).collect();
        let children: String = self.children.iter().map(Element::render).collect();
        format!("<{}{}>{}{children}</>", self.name, attributes.concat(), self.text)
    }
}

/// Parses a document into a tree and renders it, again and again.
fn parse_markup(rounds: usize) -> u64 {
    let (mut rng, mut depth) = (Rng(6), 0);
    let mut tag = |_| {
        let closes = depth > 0 && rng.below(12) < depth;
        depth = if closes { depth - 1 } else { depth + 1 };
        if closes {
            "</>".into()
        } else {
            format!("<{} id={} class={}>{}", rng.text(8), rng.text(6), rng.text(30), rng.text(120))
        }
    };
    let mut document: String = (0..20_000).map(&mut tag).collect();
    for _ in 0..rounds {
        let mut open = vec![Element::default()];
        for (tag, text) in document.split('<').filter_map(|piece| piece.split_once('>')) {
            if tag == "/" {
                let element = open.pop().expect("a tag is open");
                open.last_mut().expect("the root is open").children.push(element);
            } else {
                let attributes = tag
                    .split(' ')
                    .filter_map(|word| word.split_once('='))
                    .map(|(key, value)| (key.into(), value.into()))
                    .collect();
                open.push(Element {
                    name: tag.split(' ').take(1).collect(),
                    attributes,
                    text: text.into(),
                    children: Vec::new(),
                });
            }
        }
        document = open.iter().flat_map(|element| &element.children).map(Element::render).collect();
    }
    document.len() as u64
}

/// One thread makes requests, four answer them from a shared cache, and one more takes the responses.
fn serve(requests: usize) -> u64 {
    let cache = Mutex::new(HashMap::<String, Arc<Vec<u8>>>::new());
    let answer = |request: String| {
        let headers: HashMap<String, String> = request
            .lines()
            .filter_map(|line| line.split_once(": "))
            .map(|(key, value)| (key.to_lowercase(), value.into()))
            .collect();
        let (path, mut cache) = (&headers["path"], cache.lock().expect("no worker panics"));
        if cache.len() > 3000 {
            cache.retain(|_, body| body.len() % 3 == 0);
        }
        let body = Arc::clone(cache.entry(path.clone()).or_insert_with(|| {
            path.repeat(1 + usize::from(path.as_bytes()[0] % 26).pow(2) * 4).into_bytes().into()
        }));
        drop(cache);
        [format!("200 OK\nlength: {}\n\n", body.len()).as_bytes(), &body].concat()
    };
    std::thread::scope(|scope| {
        let (respond, responses) = mpsc::sync_channel::<Vec<Vec<u8>>>(16);
        let workers = [(); 4].map(|()| {
            let ((send, receive), respond) = (mpsc::sync_channel::<Vec<String>>(4), respond.clone());
            scope.spawn(move || {
                receive.iter().try_for_each(|batch| respond.send(batch.into_iter().map(answer).collect()))
            });
            send
        });
        let total =
            scope.spawn(move || responses.iter().flatten().map(|response| response.len() as u64).sum());
        let mut rng = Rng(7);
        for batch in 0..requests / 50 {
            let request = |_| {
                format!(
                    "Path: {}\nHost: example\nAgent: {}\nCookie: {}\n",
                    rng.text(4),
                    rng.text(60),
                    rng.text(100)
                )
            };
            workers[batch % 4].send((0..50).map(request).collect()).expect("the worker is there");
        }
        drop((workers, respond));
        total.join().expect("it cannot panic")
    })
}
