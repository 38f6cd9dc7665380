//! `nys-core` against dense f64 algebra.

use burn::tensor::{DType, Device, Tensor};
use faer::Mat;
use nys_core::internal::products::dot;
use nys_core::*;

use crate::support::dense::*;
use crate::support::{assert_near, device, host, normals, wide_device};

const KINDS: [TestMatrix; 3] = [TestMatrix::Columns, TestMatrix::Gaussian, TestMatrix::WarmStart];

fn decaying(seed: u64, dim: usize) -> Matrix {
    with_spectrum(seed, &(1..=dim).map(|i| 10.0 / (i as f64).powf(1.5)).collect::<Vec<_>>())
}

fn precisions() -> [(DType, Device, f64); 2] {
    [(DType::F32, device(), 1e-4), (DType::F64, wide_device(), 1e-10)]
}

/// The preconditioner, as a matrix.
fn inverse(preconditioner: &Preconditioner) -> Matrix {
    let space = preconditioner.sketch().space();
    let unit = |i| space.tensor((0..space.dim()).map(|j| f64::from(i == j)).collect(), [space.dim()]);
    download(Tensor::stack((0..space.dim()).map(|i| preconditioner.apply(unit(i)).unwrap()).collect(), 0))
}

#[test]
fn the_sketch_is_definition_1() {
    for (dtype, device, tolerance) in precisions() {
        for (seed, kind) in (0..12).zip(KINDS.into_iter().cycle()) {
            let (matrix, rank) = (decaying(seed, 30), 3 + seed as usize % 8);
            let mut spy = Spy::new(&matrix, dtype, &device);
            let previous = SketchConfig::new(6).with_seed(99).sketch(&mut spy, None).unwrap();
            let config = SketchConfig::new(rank).with_vectors(10).with_test_matrix(kind).with_seed(seed);
            let sketch = config.sketch(&mut spy, Some(&previous)).unwrap();
            assert_near(
                &entries(&expand(&sketch)),
                &entries(&nystrom(&matrix, &spy.seen, rank)),
                tolerance,
                (seed, kind),
            );

            let basis = download(sketch.basis().unwrap());
            assert_near(
                &entries(&(&basis * basis.transpose())),
                &entries(&Mat::identity(rank, rank)),
                tolerance / 30.0,
                "basis",
            );
            let gram = &spy.seen * spy.seen.transpose();
            match kind {
                TestMatrix::Columns => {
                    assert!(gram == Mat::<f64>::identity(10, 10) && spy.seen.norm_l1() == 10.0)
                }
                TestMatrix::WarmStart => {
                    assert_eq!(entries(&spy.seen)[..6 * 30], host(previous.basis().unwrap()))
                }
                _ => assert!(entries(&spy.seen).iter().all(|&x| x != 0.0)),
            }
        }
    }
}

#[test]
fn columns_are_sampled_uniformly() {
    let mut counts = [0; 10];
    (0..3000).flat_map(|seed| Seed::new(seed).choose(10, 3)).for_each(|column| counts[column] += 1);
    // 900 each, with a deviation of 25.
    assert!(counts.iter().all(|count| (800..1000).contains(count)), "{counts:?}");
}

#[test]
fn a_covered_rank_is_exact() {
    for (dtype, device, tolerance) in precisions() {
        for (seed, kind) in (0..9).zip(KINDS.into_iter().cycle()) {
            let factor = gaussian(seed, 40, 5);
            let matrix = &factor * factor.transpose();
            let config = SketchConfig::new(9).with_test_matrix(kind).with_seed(seed);
            let sketch = config.sketch(&mut Spy::new(&matrix, dtype, &device), None).unwrap();
            assert_eq!(sketch.rank(), 5);
            assert_near(&entries(&expand(&sketch)), &entries(&matrix), tolerance, (seed, kind));
        }
    }
}

#[test]
fn lemma_3_and_the_closeness_to_newton_hold() {
    for (dtype, device, tolerance) in precisions() {
        for (seed, kind) in (0..12).zip(KINDS.into_iter().cycle()) {
            let (matrix, damping) = (decaying(seed, 16), 10f64.powi(-(seed as i32 % 4)));
            let config = SketchConfig::new(2 + seed as usize).with_test_matrix(kind).with_seed(seed);
            let sketch = config.sketch(&mut Spy::new(&matrix, dtype, &device), None).unwrap();
            let (approximation, slack) = (expand(&sketch), tolerance / 10.0 / damping);
            let found = inverse(&Preconditioner::new(sketch, damping).unwrap());
            let identity = Mat::identity(16, 16);
            assert_near(
                &entries(&found),
                &entries(&solve(&shifted(&approximation, damping), &identity)),
                tolerance,
                seed,
            );

            // The matrix's own norm is the tightest Gamma that the paper's Lemma 1 allows for all sketches.
            let spectrum = eigenvalues(&found);
            assert!(spectrum[0] >= 1.0 / (10.0 + damping) - slack && spectrum[15] <= 1.0 / damping + slack);
            let missed = spectral_norm(&(&matrix - approximation));
            let off = spectral_norm(&(found - solve(&shifted(&matrix, damping), &identity)));
            assert!(off <= missed / (damping * (missed + damping)) + slack, "seed {seed}");
        }
    }
}

#[test]
fn awkward_spectra_give_a_positive_definite_preconditioner() {
    let spectra: [fn(usize) -> f64; 6] = [
        |_| 0.0,
        |i| f64::from(i < 2),
        |_| 1.0,
        |i| if i % 2 == 0 { 1.0 } else { -1.0 },
        |i| -1.0 / (1 + i) as f64,
        |i| 0.1f64.powi(i as i32),
    ];
    let mut seed = 0;
    for spectrum in spectra {
        for scale in [1e-12, 1.0, 1e12] {
            for (rank, damping) in [(5, 0.1), (11, 1e-3 * scale), (40, 1e-20)] {
                seed += 1;
                let matrix = with_spectrum(seed, &(0..12).map(|i| scale * spectrum(i)).collect::<Vec<_>>());
                let config = SketchConfig::new(rank).with_test_matrix(KINDS[(seed as usize / 3 + rank) % 3]);
                let sketch = config.sketch(&mut Spy::new(&matrix, DType::F32, &device()), None).unwrap();
                assert!(sketch.basis_pieces().iter().all(|piece| piece.dtype() == DType::F32));
                let found = inverse(&Preconditioner::new(sketch, damping).unwrap());
                assert!(
                    found.is_all_finite() && eigenvalues(&found)[0] > 0.0,
                    "case {seed}: {:?}",
                    eigenvalues(&found)
                );
            }
        }
    }
}

#[test]
fn the_tools_for_study_match_the_spectrum() {
    let matrix = decaying(3, 24);
    let mut spy = Spy::new(&matrix, DType::F32, &device());
    let whole = SketchConfig::new(24).sketch(&mut spy, None).unwrap();
    let truth: Vec<f64> = eigenvalues(&matrix).into_iter().rev().collect();
    assert_near(whole.eigenvalues(), &truth, 1e-5, "eigenvalues");
    let effective = solve(&shifted(&matrix, 0.5), &matrix).diagonal().column_vector().sum();
    assert_near(&[whole.effective_dimension(0.5).unwrap()], &[effective], 1e-5, "effective dimension");

    let mut sketch = SketchConfig::new(4).sketch(&mut spy, None).unwrap();
    let error = sketch.approximation_error(&mut spy, 60).unwrap();
    assert_near(&[error], &[spectral_norm(&(&matrix - expand(&sketch)))], 1e-2, "error");
    let preconditioner = Preconditioner::new(sketch.clone(), 0.3).unwrap();
    let product = inverse(&preconditioner) * shifted(&matrix, 0.1);
    let largest = product.eigenvalues().unwrap().iter().map(|value| value.re).fold(0.0, f64::max);
    assert_near(&[preconditioner.smoothness(&mut spy, 0.1, 60).unwrap()], &[largest], 1e-2, "smoothness");

    for _ in 0..25 {
        sketch = SketchConfig::new(4).sketch(&mut spy, Some(&sketch)).unwrap();
    }
    assert_near(sketch.eigenvalues(), &truth[..4], 1e-3, "warm starts find the top eigenvalues");
}

/// A diagonal matrix, which can be very large.
struct Diagonal(Tensor<1>);

impl Curvature for Diagonal {
    fn space(&self) -> Space {
        Space::of(&self.0).unwrap()
    }

    fn apply(&mut self, block: Tensor<2>) -> Result<Tensor<2>> {
        Ok(block * self.0.clone().unsqueeze())
    }
}

#[test]
fn a_basis_in_pieces_inverts_a_known_matrix() {
    const DIM: usize = 750_001;
    let mut values = vec![0.0; DIM];
    for (at, value) in [(3, 4.0), (400_000, 2.0), (745_000, 1.0), (DIM - 1, 3.0)] {
        values[at] = value;
    }
    let space = Space::new(DIM, DType::F32, &device()).unwrap();
    let mut matrix = Diagonal(space.tensor(values.clone(), [DIM]));
    let first = SketchConfig::new(6).sketch(&mut matrix, None).unwrap();
    let sketch = SketchConfig::new(8).sketch(&mut matrix, Some(&first)).unwrap();
    assert!(first.basis_pieces().len() > 2);
    assert_near(first.eigenvalues(), &[4.0, 3.0, 2.0, 1.0], 1e-4, "Gaussian");
    assert_near(sketch.eigenvalues(), &[4.0, 3.0, 2.0, 1.0], 1e-4, "warm");

    let vector: Vec<f64> = values.iter().zip(normals(0, DIM)).map(|(value, x)| value + 1e-3 * x).collect();
    let found = Preconditioner::new(sketch, 0.5).unwrap().apply(space.tensor(vector.clone(), [DIM])).unwrap();
    let expected: Vec<f64> = vector.iter().zip(&values).map(|(x, value)| x / (value + 0.5)).collect();
    assert_near(&host(found), &expected, 1e-4, "inverse");
}

#[test]
fn a_basis_of_middling_size_inverts_a_known_matrix() {
    // CPU backends apply such a basis with a kernel of their own. The width fills no tile and no vector lane.
    const DIM: usize = 70_003;
    let (space, basis) =
        (Space::new(DIM, DType::F32, &device()).unwrap(), gaussian(0, DIM, 3).qr().compute_thin_Q());
    let rows = upload(&basis.transpose().to_owned(), DType::F32, &device());
    let sketch =
        nys_core::Sketch::from_parts(space.clone(), rows.split(35_000, 1), vec![9.5, 1.5, 0.5]).unwrap();
    let along = |shares: &[f64]| &basis * from_rows(shares, 1);
    let mut across = gaussian(1, DIM, 1) * 0.01;
    across -= &basis * (basis.transpose() * &across);
    let vector = space.tensor(entries(&(along(&[10.0, 4.0, 3.0]) + &across)), [DIM]);
    let found = Preconditioner::new(sketch, 0.5).unwrap().apply(vector).unwrap();
    assert_near(&host(found), &entries(&(along(&[1.0, 2.0, 3.0]) + across * 2.0)), 1e-4, "solution");
}

#[test]
fn conjugate_gradients_match_a_direct_solve_and_gain_from_the_sketch() {
    let matrix = with_spectrum(5, &(0..60).map(|i| 0.5f64.powi(i)).collect::<Vec<_>>());
    let (mut spy, b) = (Spy::new(&matrix, DType::F64, &wide_device()), gaussian(6, 60, 1));
    let expected = entries(&solve(&shifted(&matrix, 1e-6), &b));
    let (b, config) =
        (spy.space().tensor(entries(&b), [60]), CgConfig::new().with_shift(1e-6).with_tolerance(1e-10));
    let preconditioner =
        Preconditioner::new(SketchConfig::new(25).sketch(&mut spy, None).unwrap(), 1e-6).unwrap();
    let [plain, quick] =
        [None, Some(&preconditioner)].map(|it| config.solve(&mut spy, b.clone(), it).unwrap());
    for found in [&plain, &quick] {
        assert_eq!(found.stop, CgStop::Converged);
        assert_near(&host(found.solution.clone()), &expected, 1e-7, found.iterations);
    }
    assert!(5 * quick.iterations < plain.iterations, "{} against {}", quick.iterations, plain.iterations);
    assert_eq!(config.with_max_iterations(2).solve(&mut spy, b, None).unwrap().stop, CgStop::MaxIterations);
}

#[test]
fn conjugate_gradients_descend_despite_negative_curvature() {
    for (seed, lowest) in [(1, -0.5), (2, -50.0)] {
        let mut spy = Spy::new(&with_spectrum(seed, &[3.0, 2.0, 1.0, lowest]), DType::F32, &device());
        let b = spy.space().tensor(normals(seed, 4), [4]);
        let found = CgConfig::new().solve(&mut spy, b.clone(), None).unwrap();
        assert_eq!(found.stop, CgStop::NegativeCurvature);
        assert!(dot(&found.solution, &b).unwrap() > 0.0);
    }
}

#[test]
fn bad_input_is_a_typed_error() {
    let mut spy = Spy::new(&decaying(0, 5), DType::F32, &device());
    let field = |error| match error {
        Error::InvalidSetting { field, .. } => field,
        other => panic!("{other}"),
    };
    assert_eq!(field(SketchConfig::new(0).sketch(&mut spy, None).unwrap_err()), "rank");
    assert_eq!(field(SketchConfig::new(3).with_vectors(2).sketch(&mut spy, None).unwrap_err()), "vectors");
    let sketch = SketchConfig::new(2).sketch(&mut spy, None).unwrap();
    for damping in [0.0, -1.0, f64::NAN, f64::INFINITY] {
        assert_eq!(field(Preconditioner::new(sketch.clone(), damping).unwrap_err()), "damping");
    }
    let short = Tensor::zeros([4], &device());
    assert!(matches!(
        Preconditioner::new(sketch.clone(), 1.0).unwrap().apply(short),
        Err(Error::Mismatch(_))
    ));
    let mut other = Spy::new(&decaying(0, 6), DType::F32, &device());
    assert!(matches!(SketchConfig::new(2).sketch(&mut other, Some(&sketch)), Err(Error::Mismatch(_))));
    let mut broken = Spy::new(&(decaying(0, 5) * f64::NAN), DType::F32, &device());
    assert!(matches!(SketchConfig::new(2).sketch(&mut broken, None), Err(Error::NonFinite(_))));
}
