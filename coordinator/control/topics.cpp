#include "coordinator/control/topics.hpp"

#include <troth/topic_store.hpp>

#include <map>

namespace troth::control {
namespace {

struct Depth {
  std::uint64_t waiting = 0;
  std::uint64_t dead = 0;
};
using Depths = std::map<std::string, Depth>;

TopicStore& store_named(const Context& context, const std::string& name) {
  for (Resource* resource : context.resources.all()) {
    auto* store = dynamic_cast<TopicStore*>(resource);
    if (store != nullptr && resource->name() == name) return *store;
  }
  throw ResourceError{"the running application has no queue " + quote(name) +
                      "\nhint: restart that with this config"};
}

Task<Depths> depths_of(const TopicStore& store) {
  const std::vector<TopicDepth> found = co_await store.async_depths();
  Depths depths;
  for (const TopicDepth& each : found) {
    if (each.topic.ends_with(TopicStore::dead_suffix) && each.topic != TopicStore::dead_suffix) {
      depths[each.topic.substr(0, each.topic.size() - TopicStore::dead_suffix.size())].dead = each.messages;
    } else {
      depths[each.topic].waiting = each.messages;
    }
  }
  co_return depths;
}

Json as_json(const Depths& depths) {
  Json list = Json::array();
  for (const auto& [topic, depth] : depths)
    list.push_back({{"topic", printable(topic)}, {"waiting", depth.waiting}, {"dead", depth.dead}});
  return list;
}

}  // namespace

Task<Json> list_topics(const Context& context, std::string resource) {
  const Depths depths = co_await depths_of(store_named(context, resource));
  co_return as_json(depths);
}

Task<std::uint64_t> requeue(const Context& context, std::string resource, std::optional<std::string> topic,
                            const Warrant& warrant) {
  TopicStore& store = store_named(context, resource);
  const Depths depths = co_await depths_of(store);
  std::uint64_t count = 0;
  for (const auto& each : depths) {
    std::string name = printable(each.first);
    const bool is_wanted = !topic || topic == name || topic == name + std::string{TopicStore::dead_suffix};
    if (!is_wanted || each.second.dead == 0) continue;
    std::string action = "requeue " + resource;
    co_await write_history(context.journal, std::move(action), std::move(name), warrant);
    count += co_await store.async_requeue(each.first);
  }
  co_return count;
}

}  // namespace troth::control
