#include "coordinator/recovery/resource_set.hpp"

#include <algorithm>
#include <mutex>

namespace troth::detail {

void ResourceSet::check_name_is_free(std::string_view name) const {
  const std::shared_lock lock{mutex_};
  refuse_bad_name(name);
}

void ResourceSet::refuse_bad_name(std::string_view name) const {
  if (name.empty()) throw ConfigError{"a resource's name is empty\nhint: give each resource a name"};
  if (std::ranges::any_of(resources_, [&](const auto& resource) { return resource->name() == name; })) {
    throw ConfigError{"there is already a resource named " + quote(name) +
                      "\nhint: give each resource a name of its own"};
  }
}

Resource& ResourceSet::add(std::unique_ptr<Resource> resource,
                           const std::function<void(Resource&)>& introduce) {
  const std::lock_guard lock{mutex_};
  refuse_bad_name(resource->name());
  Resource& added = *resources_.emplace_back(std::move(resource));
  last_added_ = Deadline::clock::now();
  introduce(added);
  return added;
}

std::vector<Resource*> ResourceSet::all() const {
  const std::shared_lock lock{mutex_};
  std::vector<Resource*> resources;
  resources.reserve(resources_.size());
  for (const auto& resource : resources_) resources.push_back(resource.get());
  return resources;
}

bool ResourceSet::has(const Resource& resource) const {
  const std::shared_lock lock{mutex_};
  return std::ranges::any_of(resources_, [&](const auto& owned) { return owned.get() == &resource; });
}

}  // namespace troth::detail
