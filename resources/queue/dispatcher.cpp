#include "resources/queue/dispatcher.hpp"

#include "storage/codec.hpp"

namespace troth::queue {
namespace {

constexpr Duration first_rest{20};
constexpr Duration longest_rest{1000};

}  // namespace

void Dispatcher::hold(const Place& place) {
  const std::lock_guard lock{mutex_};
  topics_[place.topic].held_ahead.insert(place.id);
}

Task<std::optional<Message>> Dispatcher::take(const std::string& topic, Deadline deadline,
                                              const Event& interrupt) {
  for (;;) {
    std::unique_lock lock{mutex_};
    Topic& state = topics_[topic];
    const Deadline now = Deadline::clock::now();
    Deadline until = state.rests_until;
    if (now >= state.rests_until || has_wound_down_) {
      std::optional<Message> message = take_locked(topic, state);
      if (message || deadline <= now || has_wound_down_) co_return message;
      until = state.paused.empty() ? deadline : std::min(deadline, state.paused.begin()->first);
    }
    const Event arrival = state.arrival;
    lock.unlock();
    const Woken woken = co_await wait({.event = &arrival, .interrupt = &interrupt, .deadline = until});
    if (woken == Woken::interrupted) co_return std::nullopt;
  }
}

std::optional<Message> Dispatcher::take_now(const std::string& topic) {
  const std::lock_guard lock{mutex_};
  return take_locked(topic, topics_[topic]);
}

std::optional<Message> Dispatcher::take_locked(const std::string& name, Topic& topic) {
  while (!topic.paused.empty() && topic.paused.begin()->first <= Deadline::clock::now())
    release(topic, topic.paused.extract(topic.paused.begin()).mapped());
  std::optional<Message> message;
  while (!message && !topic.returned.empty()) {
    const Place place{name, *topic.returned.begin()};
    if (std::optional<std::string> body = store_.get(message_key(place)))
      message = deliver(place, std::move(*body));
    topic.returned.erase(place.id);
  }
  if (message) return message;

  // Read first: every message with a lower id is in the scan.
  const std::optional<std::string> next_id = store_.get(next_id_key);
  std::optional<Place> found;
  std::string body;
  const auto visit = [&](std::string_view key, std::string_view value) {
    Place place = place_of(key);
    if (topic.held_ahead.contains(place.id)) return true;
    found = std::move(place);
    body = value;
    return false;
  };
  store_.scan(topic_prefix(name), visit, message_key({name, std::max(topic.cursor, first_id_)}));
  if (found) message = deliver(*found, std::move(body));
  topic.cursor =
      found ? found->id + 1 : std::max(topic.cursor, next_id ? storage::Decoder{*next_id}.number() : 0);
  topic.held_ahead.erase(topic.held_ahead.begin(), topic.held_ahead.lower_bound(topic.cursor));
  return message;
}

Message Dispatcher::deliver(const Place& place, std::string body) const {
  History history = decode_history(store_.get(history_key(place)));
  return {std::move(body), place.id, history.returns + 1, std::move(history.origin)};
}

void Dispatcher::release(Topic& topic, std::uint64_t id) {
  topic.held_ahead.erase(id);
  if (id < topic.cursor) topic.returned.insert(id);
}

void Dispatcher::put_back(const std::vector<Place>& places, Duration pause) {
  const std::lock_guard lock{mutex_};
  for (const Place& place : places) {
    Topic& topic = topics_[place.topic];
    if (pause > Duration::zero() && !place.topic.ends_with(TopicStore::dead_suffix)) {
      topic.paused.emplace(after(pause), place.id);
    } else {
      release(topic, place.id);
    }
    std::exchange(topic.arrival, Event{}).set();
  }
}

void Dispatcher::rest(const std::string& topic) {
  const std::lock_guard lock{mutex_};
  Topic& state = topics_[topic];
  const Deadline now = Deadline::clock::now();
  if (now < state.rests_until) return;
  const bool is_a_new_outage = now > state.rests_until + longest_rest * 2;
  state.rest = is_a_new_outage ? first_rest : std::min(state.rest * 2, longest_rest);
  state.rests_until = now + state.rest;
}

void Dispatcher::wind_down() {
  has_wound_down_ = true;
  announce_all();
}

void Dispatcher::announce(const std::string& topic) {
  const std::lock_guard lock{mutex_};
  if (const auto known = topics_.find(topic); known != topics_.end())
    std::exchange(known->second.arrival, Event{}).set();
}

void Dispatcher::announce_all() {
  const std::lock_guard lock{mutex_};
  for (auto& entry : topics_) std::exchange(entry.second.arrival, Event{}).set();
}

}  // namespace troth::queue
