// calls SITE SCRATCH: the calls that the example does not make, and bad arguments. It aborts at the first fault.

#undef NDEBUG
#include <cassert>
#include <cmath>
#include <tilio/tilio.hpp>
#include <vector>

struct Point {
  float x, y, z;
};

// A room of 8 by 8 by 3 m, from a sensor that stands `shift` along x.
std::vector<Point> room(float shift) {
  std::vector<Point> points;
  for (float a = -3.93f; a < 4; a += 0.1f) {
    for (float b = -3.93f; b < 4; b += 0.1f) points.push_back({a - shift, b, -1.03f});
    for (float z = -0.93f; z < 2; z += 0.1f) {
      for (float wall : {-4.03f, 4.03f}) points.insert(points.end(), {{wall - shift, a, z}, {a - shift, wall, z}});
    }
  }
  return points;
}

template <class Call>
TilioStatus status_of(Call call) {
  try {
    call();
  } catch (const tilio::Error& error) {
    assert(*error.what());
    return error.status;
  }
  return TILIO_STATUS_OK;
}

int main(int count, char** arguments) {
  assert(count == 3);
  const tilio::Pose origin{{0, 0, 0}, {0, 0, 0, 1}}, told{{10, 0, 0}, {0, 0, 0, 1}};
  const auto cloud = room(0);

  tilio::LocalMap local_map;
  local_map.add_new_keyframe(origin, cloud);
  assert(std::abs(local_map.align(room(0.2f), origin).world_from_cloud.translation[0] - 0.2) < 0.01);

  tilio::Pipeline pipeline("{imu_topic: none, scan_stamp: instant}");
  assert(!pipeline.latest_pose() && !pipeline.final_until() && !pipeline.pose_at(0));
  tilio::OccupancyMap map(std::string(arguments[2]) + "/map");
  tilio::Localiser localiser(arguments[1]);
  assert(status_of([&] { map.insert(pipeline); }) == TILIO_STATUS_BAD_ARGUMENT);
  pipeline.set_pose(told);
  for (int scan = 1; scan <= 5; ++scan) pipeline.push_scan(scan * 100000000, room(0.02f * scan));
  assert(std::abs(pipeline.latest_pose()->second.translation[0] - 10) < 0.2);
  pipeline.finish();
  while (const auto update = pipeline.pop()) {
    assert(!localiser.add(pipeline));
    if (!update->is_restart) map.insert(pipeline);
  }
  map.flush();
  assert(pipeline.final_until() == 500000000 && map.probability({14.01, 0.07, 0.07}) > 0.5);
  pipeline.reset();
  assert(!pipeline.latest_pose());

  assert(tilio_pipeline_finish(nullptr) == TILIO_STATUS_BAD_ARGUMENT);
  assert(tilio_pipeline_pop(pipeline.get(), nullptr) == TILIO_STATUS_BAD_ARGUMENT);
  assert(status_of([&] { pipeline.push_scan(0, {cloud.data(), cloud.size(), 4}); }) == TILIO_STATUS_BAD_ARGUMENT);
  assert(status_of([&] { pipeline.set_pose({}); }) == TILIO_STATUS_BAD_ARGUMENT);
  assert(status_of([&] { pipeline.set_time_budget(-1); }) == TILIO_STATUS_BAD_ARGUMENT);
  assert(status_of([] { tilio::Pipeline("tile_sise: 2"); }) == TILIO_STATUS_FAILED);
  assert(status_of([&] { tilio::Localiser(std::string(arguments[2]) + "/none"); }) == TILIO_STATUS_FAILED);
}
