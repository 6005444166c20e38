// tilio for C++17: handles that free themselves, and exceptions for errors. tilio.h documents each call.

#pragma once

#include <tilio/tilio.h>

#include <array>
#include <iterator>
#include <memory>
#include <optional>
#include <stdexcept>
#include <string>
#include <type_traits>
#include <utility>

namespace tilio {

using Pose = TilioPose;
using Update = TilioUpdate;
using Alignment = TilioAlignment;
using Vector = std::array<double, 3>;

class Error : public std::runtime_error {
 public:
  explicit Error(TilioStatus code) : std::runtime_error(tilio_last_error()), status(code) {}
  TilioStatus status;
};

namespace detail {

// True unless the result is pending.
inline bool check(TilioStatus status) {
  if (status < 0) throw Error(status);
  return status == TILIO_STATUS_OK;
}

template <class Value, class Call, class... Arguments>
std::optional<Value> result(Call call, Arguments... arguments) {
  Value value{};
  return check(call(arguments..., &value)) ? std::optional<Value>(value) : std::nullopt;
}

template <class T>
using Handle = std::unique_ptr<T, void (*)(T*)>;

}  // namespace detail

// A view of a cloud in your memory.
class Points {
 public:
  // For raw bytes, such as a PointCloud2's: `xyz` is the first point's x.
  Points(const void* xyz, size_t count, size_t stride) : raw{count, stride, xyz, nullptr, nullptr, 0} {}

  // For a std::span, a std::vector or a PCL cloud's `points`, whose elements have the floats x, y and z in a row.
  template <class Range, class = decltype(std::data(std::declval<const Range&>())->x)>
  Points(const Range& points)
      : Points(std::empty(points) ? nullptr : &std::data(points)->x, std::size(points), sizeof(*std::data(points))) {
    static_assert(std::is_same_v<std::decay_t<decltype(std::data(points)->x)>, float>, "x, y and z must be floats");
  }

  // Each takes the first point's field.
  Points& intensity(const void* first) {
    raw.intensity = first;
    return *this;
  }
  Points& time(const void* first, TilioTimeType type = TILIO_TIME_TYPE_SECONDS) {
    raw.time = first;
    raw.time_type = type;
    return *this;
  }

  TilioPoints raw;
};

class Pipeline {
 public:
  explicit Pipeline(const std::string& yaml = "")
      : handle_(*detail::result<TilioPipeline*>(tilio_pipeline_new, yaml.c_str()), tilio_pipeline_free) {}

  void push_imu(int64_t stamp, const Vector& accel, const Vector& gyro) {
    detail::check(tilio_pipeline_push_imu(get(), stamp, accel.data(), gyro.data()));
  }
  void push_scan(int64_t stamp, const Points& points) {
    detail::check(tilio_pipeline_push_scan(get(), stamp, &points.raw));
  }
  void push_wheels(int64_t stamp, const Vector& velocity) {
    detail::check(tilio_pipeline_push_wheels(get(), stamp, velocity.data()));
  }
  void push_prior(int64_t stamp, const Pose& pose) { detail::check(tilio_pipeline_push_prior(get(), stamp, &pose)); }
  void finish() { detail::check(tilio_pipeline_finish(get())); }
  std::optional<Update> pop() { return detail::result<Update>(tilio_pipeline_pop, get()); }

  std::optional<Pose> pose_at(int64_t stamp) const { return detail::result<Pose>(tilio_pipeline_pose_at, get(), stamp); }
  std::optional<std::pair<int64_t, Pose>> latest_pose() {
    int64_t stamp = 0;
    const auto pose = detail::result<Pose>(tilio_pipeline_latest_pose, get(), &stamp);
    return pose ? std::make_optional(std::pair(stamp, *pose)) : std::nullopt;
  }
  std::optional<int64_t> final_until() const { return detail::result<int64_t>(tilio_pipeline_final_until, get()); }

  void set_pose(const Pose& pose) { detail::check(tilio_pipeline_set_pose(get(), &pose)); }
  void reset() { detail::check(tilio_pipeline_reset(get())); }
  void set_time_budget(double seconds) { detail::check(tilio_pipeline_set_time_budget(get(), seconds)); }

  // With the warnings, as a JSON list.
  std::pair<TilioVerdict, std::string> verdict() {
    TilioVerdict verdict = TILIO_VERDICT_LOST;
    const char* warnings = *detail::result<const char*>(tilio_pipeline_verdict, get(), &verdict);
    return {verdict, warnings};
  }

  TilioPipeline* get() const { return handle_.get(); }

 private:
  detail::Handle<TilioPipeline> handle_;
};

class LocalMap {
 public:
  explicit LocalMap(const std::string& yaml = "")
      : handle_(*detail::result<TilioLocalMap*>(tilio_local_map_new, yaml.c_str()), tilio_local_map_free) {}

  void add_new_keyframe(const Pose& pose, const Points& points) {
    detail::check(tilio_local_map_add_new_keyframe(handle_.get(), &pose, &points.raw));
  }
  Alignment align(const Points& points, const Pose& guess) {
    return *detail::result<Alignment>(tilio_local_map_align, handle_.get(), &points.raw, &guess);
  }

 private:
  detail::Handle<TilioLocalMap> handle_;
};

class OccupancyMap {
 public:
  explicit OccupancyMap(const std::string& folder, const std::string& yaml = "")
      : handle_(*detail::result<TilioOccupancyMap*>(tilio_occupancy_map_open, folder.c_str(), yaml.c_str()),
                tilio_occupancy_map_free) {}

  void insert(const Pipeline& pipeline) { detail::check(tilio_occupancy_map_insert(handle_.get(), pipeline.get())); }
  double probability(const Vector& position) const {
    return *detail::result<double>(tilio_occupancy_map_probability, handle_.get(), position.data());
  }
  void flush() { detail::check(tilio_occupancy_map_flush(handle_.get())); }

 private:
  detail::Handle<TilioOccupancyMap> handle_;
};

class Localiser {
 public:
  explicit Localiser(const std::string& site)
      : handle_(*detail::result<TilioLocaliser*>(tilio_localiser_open, site.c_str()), tilio_localiser_free) {}

  void suggest(const Pose& site_from_lidar) { detail::check(tilio_localiser_suggest(handle_.get(), &site_from_lidar)); }
  // Gives site_from_world, once the place is found.
  std::optional<Pose> add(const Pipeline& pipeline) {
    return detail::result<Pose>(tilio_localiser_add, handle_.get(), pipeline.get());
  }

 private:
  detail::Handle<TilioLocaliser> handle_;
};

}  // namespace tilio
