#include "resources/service/link.hpp"

#include <algorithm>

namespace troth::service {
namespace {

wire::Url url_from(const std::string& text) {
  std::optional<wire::Url> url = wire::parse_url(text);
  // It is not quoted, because someone may have put a password in it.
  if (!url)
    throw ConfigError{"the url of a service is malformed\nhint: write it as http://HOST:PORT, or with https"};
  return std::move(*url);
}

const ServiceOptions& checked(const ServiceOptions& options) {
  for (const auto& [key, value] :
       {std::pair{"timeout", options.timeout}, {"reply_timeout", options.reply_timeout}}) {
    if (value <= Duration::zero() || value > std::chrono::hours{24})
      throw ConfigError{std::string{"a service's "} + key + " must be positive, and at most 24 h"};
  }
  return options;
}

}  // namespace

Link::Link(const ResourceContext& context, const std::string& url, const ServiceOptions& options)
    : context_(context),
      options_(checked(options)),
      secrets_(options.secret, "", options.secret_file),
      client_(url_from(url), {.ca_file = options.ca_file}) {
  if (!options.ca_file.empty() && !client_.url().is_secure)
    throw ConfigError{"ca_file is only for a url with https\nhint: change the url, or remove it"};
}

Task<wire::Reply> Link::ask(wire::Request request, const Event* interrupt, Duration patience) {
  request.run = context_.run();
  try {
    Task<wire::Reply> asking =
        client_.ask(request, secret(), {after(std::min(patience, options_.reply_timeout)), interrupt});
    co_return co_await std::move(asking);
  } catch (const std::runtime_error& error) {
    throw Unavailable{title() + " at " + to_string(url()) + " failed to " +
                      std::string{name_of(request.action)} + ": " + error.what()};
  }
}

Task<Ending> Link::finish(Xid xid, Ending word, std::string journal, std::string part, Duration patience) {
  wire::Request request{.action = word == Ending::committed ? wire::Action::commit : wire::Action::rollback,
                        .journal = std::move(journal),
                        .xid = std::move(xid),
                        .part = std::move(part)};
  Task<wire::Reply> asking = ask(std::move(request), nullptr, patience);
  const wire::Reply reply = co_await std::move(asking);
  co_return reply.ending.value();
}

Task<Scan> Link::scan(const ScanRequest& request) {
  wire::Request question{.action = wire::Action::list,
                         .application = context_.application,
                         .runs = request.other_runs,
                         .dead_runs = request.dead_runs,
                         .end_dead_runs = request.end_sessions};
  question.runs.push_back(context_.run());
  const Deadline asked_at = Deadline::clock::now();
  Task<wire::Reply> asking = ask(std::move(question));
  const wire::Reply reply = co_await std::move(asking);

  Scan scan{.server = std::string{calls::server_prefix} + reply.journal,
            .lingering_runs = reply.lingering_runs};
  // A branch may have a part on each instance.
  std::map<std::string, PreparedBranch> branches;
  for (const wire::Listed& each : reply.prepared) {
    PreparedBranch& branch =
        branches.try_emplace(each.xid, PreparedBranch{each.xid, each.since}).first->second;
    if (each.ending != Ending::unknown) branch.ending = each.ending;
    if (each.detail.empty()) continue;
    branch.obstacle +=
        (branch.obstacle.empty() ? to_string(url()) + " holds " : ", and ") + printable(each.detail);
  }
  const std::lock_guard lock{mutex_};
  scanned_journal_ = reply.journal;
  // A prepare that has had all its time, and has left nothing.
  std::erase_if(votes_, [&](const auto& entry) {
    return entry.second + options_.reply_timeout < asked_at && !branches.contains(entry.first);
  });
  std::erase_if(failed_rollbacks_, [&](const auto& entry) { return entry.second < asked_at; });
  for (const auto& entry : failed_rollbacks_) branches.try_emplace(entry.first, PreparedBranch{entry.first});
  for (auto& entry : branches) scan.prepared.push_back(std::move(entry.second));
  co_return scan;
}

std::string Link::scanned_journal() const {
  const std::lock_guard lock{mutex_};
  return scanned_journal_;
}

void Link::note_vote(const Xid& xid) {
  std::unique_lock lock{mutex_};
  votes_.emplace(to_string(xid), Deadline::clock::now());
  const bool is_first = !std::exchange(shows_life_, true);
  lock.unlock();
  if (is_first) errands_.spawn(show_life());
}

void Link::note_failed_rollback(const Xid& xid, Deadline until) {
  const std::lock_guard lock{mutex_};
  const Deadline now = Deadline::clock::now();
  std::erase_if(failed_rollbacks_, [&](const auto& entry) { return entry.second < now; });
  failed_rollbacks_[to_string(xid)] = until;
}

void Link::settle(const Xid& xid) {
  const std::string key = to_string(xid);
  const std::lock_guard lock{mutex_};
  votes_.erase(key);
  failed_rollbacks_.erase(key);
}

bool Link::has_a_waiting_vote() const {
  const Deadline a_while_ago = Deadline::clock::now() - calls::heartbeat / 2;
  const std::lock_guard lock{mutex_};
  return std::ranges::any_of(votes_, [&](const auto& entry) { return entry.second < a_while_ago; });
}

/// A clone of the journal's disk would take this run for dead, and roll back what it is about to commit.
Task<> Link::show_life() {
  for (;;) {
    co_await sleep_for(calls::heartbeat);
    if (!has_a_waiting_vote()) continue;
    const wire::Request sign{.action = wire::Action::alive, .run = context_.run()};
    try {
      Task<wire::Reply> asking = client_.ask(sign, secret(), {after(calls::heartbeat)});
      co_await std::move(asking);
    } catch (const std::exception&) {
      // The requests that matter report it.
    }
  }
}

}  // namespace troth::service
