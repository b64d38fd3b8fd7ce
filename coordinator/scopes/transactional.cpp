#include <troth/transactional.hpp>

#include "coordinator/scopes/ancestry.hpp"

#include <algorithm>
#include <map>
#include <mutex>
#include <shared_mutex>
#include <typeindex>

namespace troth {

std::string_view detail::method_around(std::string_view name, std::string_view signature) {
  if (!name.starts_with("operator()")) return name;
  // Such as "Orders::audit(int) const::<lambda()>", by g++ or by clang.
  const std::size_t lambda = std::min(
      {signature.find("::<lambda("), signature.find("::(anonymous class)"), signature.find("::(lambda")});
  if (lambda == std::string_view::npos) return name;
  signature = signature.substr(0, signature.rfind(')', lambda) + 1);
  for (int depth = 0; !signature.empty() && (depth > 0 || signature.ends_with(')'));
       signature.remove_suffix(1)) {
    if (signature.ends_with(')')) ++depth;
    if (signature.ends_with('(')) --depth;
  }
  return signature.substr(signature.find_last_of(": *&") + 1);
}

struct Transactional::State {
  std::vector<Manager*> managers;
  std::shared_ptr<const AttributeSource> source;
  std::shared_mutex mutex;
  std::map<std::type_index, std::map<std::string, detail::Advice, std::less<>>> resolved;
};

Transactional::Transactional(std::vector<Manager*> managers, std::shared_ptr<const AttributeSource> source)
    : state_(std::make_shared<State>()) {
  if (managers.empty() || std::ranges::count(managers, nullptr) > 0 || !source) {
    throw ConfigError{"a Transactional needs a manager and an attribute source, and neither may be null"};
  }
  for (const Manager* manager : managers) {
    if (std::ranges::count(managers, manager->name(), &Manager::name) > 1) {
      throw ConfigError{"two managers are named " + quote(manager->name()) +
                        "\nhint: a qualifier needs a unique name"};
    }
  }
  state_->managers = std::move(managers);
  state_->source = std::move(source);
  check(nullptr);
}

void Transactional::check(const std::type_info* type) const {
  for (Attribute& attribute : state_->source->list(type))
    static_cast<void>(advice_from(std::move(attribute)));
}

detail::Advice Transactional::advice_from(Attribute attribute) const {
  detail::validate(attribute.options);
  std::string names;
  for (Manager* manager : state_->managers) {
    if (attribute.manager.empty() || manager->name() == attribute.manager)
      return {manager, std::move(attribute.options)};
    names += (names.empty() ? "" : ", ") + quote(manager->name());
  }
  throw ConfigError{"the options of " + quote(attribute.options.name) + " ask for the unknown manager " +
                    quote(attribute.manager) + "\nhint: the managers are " + names};
}

const detail::Advice& Transactional::advice_for(const std::type_info* type, std::string_view name) const {
  const std::type_index key = type != nullptr ? *type : typeid(void);
  {
    const std::shared_lock lock{state_->mutex};
    if (const auto methods = state_->resolved.find(key); methods != state_->resolved.end()) {
      if (const auto advice = methods->second.find(name); advice != methods->second.end())
        return advice->second;
    }
  }
  const std::lock_guard lock{state_->mutex};
  if (type != nullptr && !state_->resolved.contains(key)) check(type);
  auto& methods = state_->resolved[key];
  if (const auto advice = methods.find(name); advice != methods.end()) return advice->second;

  const Method method{type, std::string{name}};
  detail::Advice advice;
  if (std::optional<Attribute> attribute = state_->source->find(method)) {
    std::string& title = attribute->options.name;
    if (title.empty()) title = (type != nullptr ? detail::type_name(*type) + "::" : "") + method.name;
    advice = advice_from(std::move(*attribute));
  }
  return methods.emplace(method.name, std::move(advice)).first->second;
}

}  // namespace troth
