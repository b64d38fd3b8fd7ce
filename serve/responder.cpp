#include "serve/responder.hpp"

#include "coordinator/protocol/vote.hpp"

#include <algorithm>

namespace troth::serving {
namespace {

using Told = detail::Desk::Told;
using wire::Action;

/// For what only the instance that has the part can do.
constexpr Duration patience_with_the_owner{60'000};
/// For what the journal allows without that instance.
constexpr Duration patience_with_a_peer{1000};
constexpr Duration patience_with_a_look{1500};
constexpr Duration listening_interval{50};

Ending ended(std::optional<Ending> ending) {
  if (!ending)
    throw ResourceError{"it has not finished yet\nhint: `troth status` there shows what it waits for"};
  return *ending;
}

std::string detail_of(const Decision& record) {
  std::string resources;
  for (const Participant& each : record.participants)
    resources += (resources.empty() ? "" : ", ") + each.resource;
  const char* resolution = ", which is rolling back";
  if (record.is_a_vote()) {
    resolution = "";
  } else if (record.caller.value().word == Ending::unknown) {
    resolution = record.intent == Ending::committed ? ", which an operator has committed"
                                                    : ", which an operator has rolled back";
  } else if (protocol::defies_caller(record)) {
    resolution = ", which has ended the other way";
  }
  return to_string(record.transaction) +
         (resources.empty() ? ", which has only callbacks" : " on " + resources) + resolution;
}

}  // namespace

wire::Reply Responder::answer(const wire::Request& request, const std::string& secret) {
  std::string journal = desk_.journal();
  if (journal.empty()) journal = block_on(desk_.open_up());
  desk_.hear(request.run);
  if (!request.journal.empty() && request.journal != journal) {
    throw ResourceError{
        "it has another journal than the one that took the work\nhint: check the url. Instances behind one "
        "address "
        "must share a journal, and keep it"};
  }

  wire::Reply reply;
  switch (request.action) {
    case Action::prepare:
    case Action::undo: reply = work_on_part(request, secret); break;
    case Action::commit:
    case Action::rollback: reply.ending = finish(request, secret); break;
    case Action::inquire: reply.ending = ended(block_on(votes_.inquire(request.parts))); break;
    case Action::acknowledge: block_on(votes_.acknowledge(request.xid.value())); break;
    case Action::list: reply = list(request, secret); break;
    case Action::look: reply = look(request); break;
    case Action::alive:
      // The next look may come to any instance, and asks them all.
      break;
  }
  reply.journal = std::move(journal);
  return reply;
}

wire::Reply Responder::work_on_part(const wire::Request& request, const std::string& secret) {
  const Xid& xid = request.xid.value();
  if (!desk_.has(xid, request.part)) {
    if (std::optional<wire::Reply> reply =
            block_on(peers_.ask_owner(request, secret, patience_with_the_owner)))
      return std::move(*reply);
  }
  if (request.action == Action::undo) return {.failure = desk_.undo(xid, request.part, request.from)};
  calls::Vote vote = desk_.prepare(xid, request.part, request.calls, request.only_if_read);
  wire::Reply reply{.vote = vote.kind};
  if (vote.kind == calls::Vote::Kind::no) reply.failure = std::move(vote.failure);
  return reply;
}

/// An instance that still has a part in hand ends it sooner than recovery can, and runs its callbacks.
Ending Responder::tell_others(const wire::Request& request, const std::string& secret) {
  std::vector<std::optional<wire::Reply>> replies;
  try {
    if (request.part.empty()) {
      replies = block_on(peers_.ask_all(request, secret, patience_with_a_peer));
    } else {
      replies.push_back(block_on(peers_.ask_owner(request, secret, patience_with_a_peer)));
    }
  } catch (const ResourceError&) {
    // The journal has its vote, if it has made one.
  }
  for (const std::optional<wire::Reply>& reply : replies) {
    if (reply && reply->ending != Ending::unknown) return reply->ending.value();
  }
  return Ending::unknown;
}

Ending Responder::finish(const wire::Request& request, const std::string& secret) {
  const Xid& xid = request.xid.value();
  const Ending word = request.action == Action::commit ? Ending::committed : Ending::rolled_back;
  const Told told = desk_.tell(xid, request.part, word);
  if (told == Told::is_busy) return ended(std::nullopt);
  Ending in_hand = told == Told::followed ? word : Ending::unknown;
  // A part that has let go of its branches may still have callbacks, which only this instance's recovery
  // runs.
  if (request.is_relayed && (in_hand == word || !desk_.has(xid, request.part))) return in_hand;
  if (request.is_relayed) return ended(block_on(votes_.settle(xid, request.part, word)));
  if (request.part.empty() || in_hand == Ending::unknown) {
    if (tell_others(request, secret) == word) in_hand = word;
  }
  if (!request.part.empty() && in_hand == word) return word;
  const Ending recorded = ended(block_on(votes_.settle(xid, request.part, word)));
  return recorded == Ending::unknown ? in_hand : recorded;
}

wire::Reply Responder::look(const wire::Request& request) {
  const detail::Desk::Remains remains = desk_.look_for(request.dead_runs, request.end_dead_runs);
  // It settles each vote of this instance whose write may still land.
  if (request.is_relayed && request.end_dead_runs) static_cast<void>(block_on(context_.journal.decisions()));
  return {.lingering_runs = {remains.lingering.begin(), remains.lingering.end()},
          .talking_runs = {remains.talking.begin(), remains.talking.end()}};
}

wire::Reply Responder::look_everywhere(const wire::Request& request, const std::string& secret) {
  wire::Request question = request;
  question.action = Action::look;
  wire::Reply found;
  std::vector<std::optional<wire::Reply>> replies;
  const auto look_here = [&] { found = look(request); };
  const auto look_there = [&]() -> Task<> {
    Task<std::vector<std::optional<wire::Reply>>> asking =
        peers_.ask_all(question, secret, patience_with_a_look);
    replies = co_await std::move(asking);
  };
  std::vector<Task<>> looks;
  looks.push_back(offload(look_here));
  looks.push_back(look_there());
  block_on(all(std::move(looks)));

  for (const std::optional<wire::Reply>& reply : replies) {
    const std::vector<RunId>& lingering = reply ? reply->lingering_runs : request.dead_runs;
    found.lingering_runs.insert(found.lingering_runs.end(), lingering.begin(), lingering.end());
    if (reply)
      found.talking_runs.insert(found.talking_runs.end(), reply->talking_runs.begin(),
                                reply->talking_runs.end());
  }
  return found;
}

/// Behind a load balancer, a living run's signs may come to any instance. So none ends its work until all
/// find it silent. Those that go on talking stay in `talking_runs`.
wire::Reply Responder::see_to_dead_runs(wire::Request request, const std::string& secret) {
  if (request.dead_runs.empty()) return {};
  const bool acts = std::exchange(request.end_dead_runs, false);
  const Deadline deadline = after(calls::silence_of_the_dead * 3);
  wire::Reply heard = look_everywhere(request, secret);
  if (!acts) return {.lingering_runs = heard.lingering_runs};
  while (!heard.talking_runs.empty() && Deadline::clock::now() < deadline && !desk_.closing().is_set()) {
    block_on(sleep_for(listening_interval));
    heard = look_everywhere(request, secret);
  }
  std::erase_if(request.dead_runs,
                [&](RunId run) { return std::ranges::count(heard.talking_runs, run) > 0; });
  request.end_dead_runs = true;
  return {.lingering_runs = look_everywhere(request, secret).lingering_runs,
          .talking_runs = heard.talking_runs};
}

/// The journal is read last. By then, a dead run that does not linger can gain no vote on any instance.
wire::Reply Responder::list(const wire::Request& request, const std::string& secret) {
  wire::Reply reply = see_to_dead_runs(request, secret);
  const std::vector<RunId> found = std::exchange(reply.talking_runs, {});
  const std::set<RunId> talking{found.begin(), found.end()};
  reply.lingering_runs.insert(reply.lingering_runs.end(), talking.begin(), talking.end());

  std::set<RunId> runs{request.runs.begin(), request.runs.end()};
  runs.insert(request.dead_runs.begin(), request.dead_runs.end());
  for (const Decision& record : block_on(votes_.list(request.application, runs))) {
    const std::string& xid = record.caller.value().xid;
    const std::optional<Xid> parsed = parse_xid(xid);
    // The asker has a clone of that run's journal, and would roll it back.
    if (parsed && talking.contains(parsed->transaction.run)) continue;
    const bool is_resolved = record.caller.value().word == Ending::unknown;
    reply.prepared.push_back(
        {xid, record.decided_at, detail_of(record), is_resolved ? record.intent : Ending::unknown});
  }
  return reply;
}

}  // namespace troth::serving
